"""Compile side by side, then time one after another, and end on time."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor, as_completed

from . import plan
from .processes import CORES, Worker

_RESERVE = 0.02  # of the time, for the last process to end


class Budget:
    """Time that a step leaves passes on, and no step takes what is planned for the later ones."""

    def __init__(self, seconds, planned):
        self.end, self.later = time.monotonic() + (1 - _RESERVE) * seconds, planned

    def deadline(self, planned, may_take_surplus=True):
        left = max(self.end - time.monotonic(), 0)
        share = left * planned / self.later
        self.later -= planned
        return time.monotonic() + (max(share, left - self.later) if may_take_surplus else share)


def checker(group, precision, **settings):
    return Worker({"module": "checks", "work": group, "precision": precision}, **settings)


def workers_of(name, quick):
    """The row's worker on the device, and its twin on the CPU's cores if it has one."""
    row = plan.ROWS[name]
    task = {"module": "rows", "work": row.work, "size": row.quick_size if quick else row.size}
    workers = [Worker(task, alone=row.is_alone and not quick, quick=quick)]
    has_twin = (name == plan.QUICK_TWIN) if quick else row.cpu_turn > 0
    if has_twin:
        # A power of two divides the members.
        most = min(2 ** (CORES.bit_length() - 1), task["size"].get("members", CORES))
        devices = most if name in plan.SHARED_OUT else 1
        twin = task | {"work": row.cpu_work or row.work}
        workers.append(Worker(twin, cpu=True, devices=devices, quick=quick))
    return workers


def run(names, quick, seconds, report):
    rows = {name: workers_of(name, quick) for name in plan.ROWS if name in names}
    groups = plan.CHECKS if "checks" in names else ()
    checks = [checker(group, each, quick=quick) for group in groups for each in plan.PRECISIONS]
    alone = [name for name in rows if plan.ROWS[name].is_alone and not quick]
    shared = [name for name in rows if name not in alone]
    waves = [(checks, shared, plan.SHARED_COMPILATION)] if checks or shared else []
    waves += [([], [name], plan.ROWS[name].own_compilation) for name in alone]
    turns = sum(sum(_turns(name, workers)) for name, workers in rows.items())
    budget = Budget(seconds, turns + sum(compilation for *_, compilation in waves))

    probe = Worker({"module": "worker", "work": "describe_machine"})
    with ThreadPoolExecutor(CORES) as pool, contextlib.ExitStack() as cleanup:
        for worker in [probe, *checks, *sum(rows.values(), [])]:
            cleanup.callback(worker.close)
        report.machine(probe.advance(budget.end))
        if probe.failure:
            return
        for checkers, members, compilation in waves:
            workers = checkers + [worker for name in members for worker in rows[name]]
            deadline = budget.deadline(compilation)
            for done in as_completed([pool.submit(w.advance, deadline) for w in workers]):
                if done.result() in checkers:
                    report.checks(done.result())
            # Every process has now ended or sleeps, so that each timing has the machine to itself.
            for name in members:
                for worker, planned in zip(rows[name], _turns(name, rows[name]), strict=True):
                    worker.advance(budget.deadline(planned, worker is rows[name][0]))
                    report.save_figures(name, *rows[name])
                report.row(name, *rows[name])


def _turns(name, workers):
    return (plan.ROWS[name].turn, plan.ROWS[name].cpu_turn)[: len(workers)]
