"""Each result beside its target, printed and saved as soon as it is known."""

import json
import math
import textwrap
import time

from . import plan
from .stored import relative_error

_AGREEMENT = 1e-6  # between a row's answers on the device and on the CPU
_SHOWN_ELSEWHERE = ("what", "answer", "seconds")


class Report:
    def __init__(self, path, quick):
        self.path, self.quick, self.start = path, quick, time.monotonic()
        self.results = {"quick": quick, "machine": {}, "checks": {}, "rows": {}, "failed": []}

    def machine(self, probe):
        self.results["machine"] = probe.figures
        self._show(_listed(probe.figures), "machine", probe.failure)
        if probe.figures.get("platform") == "cpu":
            self._show("JAX has found no accelerator, so the device is the CPU.")

    def checks(self, worker):
        precision = worker.task["precision"]
        for name in plan.CHECKS[worker.task["work"]]:
            found, label = worker.figures.get(name, worker.failure), f"{name}, {precision}"
            if isinstance(found, str):
                self.results["checks"][label] = {"passed": False, "failure": found}
                self._show(f"check {label}", label, found)
                continue
            limits = plan.DERIVATIVE_TOLERANCES if "derivative" in name else plan.TOLERANCES
            error, limit = relative_error(name, found), limits[precision]
            passed = error <= limit
            self.results["checks"][label] = {"passed": passed, "values": found, "error": error}
            line = f"check {label + ':':28}error {error:.0e}, limit {limit:.0e}"
            self._show(line, label, None if passed else "differs from the CPU's float64")

    def save_figures(self, name, device, cpu=None):
        sides = {"device": device} | ({} if cpu is None else {"cpu": cpu})
        self.results["rows"][name] = {
            side: worker.figures | {"failure": worker.failure, "unfinished": worker.unfinished}
            for side, worker in sides.items()
        }
        self._save()

    def row(self, name, device, cpu=None):
        figures, is_bound = device.figures | _speedup(device, cpu), _is_bound(cpu)
        lines = [f"\n{name}: {figures.get('what', '')}", f"  device: {_timing(device)}"]
        left_out = "left out of a quick run" if self.quick else "left out at this size"
        lines.append(f"  CPU:    {left_out if cpu is None else _timing(cpu)}")
        targets = self.results["rows"][name]["targets"] = []
        for target in plan.ROWS[name].targets:
            value = figures.get(target.figure)
            is_least = is_bound and target.figure == "speedup"
            verdict = self._verdict(target, value, is_least)
            shown = "none" if value is None else f"{'over ' * is_least}{value:.3g}"
            wording = target.wording.format(target.bound)
            lines.append(f"  target: {wording}. Found: {shown}. {verdict.capitalize()}.")
            targets.append(
                {"target": wording, "found": value, "lower_bound": is_least, "verdict": verdict}
            )
        self._show("\n".join(lines), name, _failure(device, cpu))

    def close(self):
        """Whether everything ran and gave the right answer. A missed target is no failure."""
        checks, failed = self.results["checks"].values(), self.results["failed"]
        verdicts = [t["verdict"] for row in self.results["rows"].values() for t in row["targets"]]
        passed = f"{sum(check['passed'] for check in checks)} of {len(checks)} checks passed. "
        self._show(
            f"\n{passed if checks else ''}"
            f"Targets: {verdicts.count('met')} met, {verdicts.count('missed')} missed, of "
            f"{len(verdicts)}. Failed: {'; '.join(failed) or 'nothing'}.\n"
            f"{time.monotonic() - self.start:.0f} s in all. The figures are in {self.path}."
        )
        return not failed

    def _verdict(self, target, value, is_least):
        if self.quick:
            return "not judged at this size"
        if value is not None and target.is_met(value):
            return "met"
        return "undecided" if value is None or is_least else "missed"

    def _show(self, text, name=None, failure=None):
        """A failure is printed in brief, and saved in full."""
        if failure:
            self.results["failed"].append(name)
            last = [line[:200] for line in failure.splitlines()[-4:]]
            text += "\n  FAILED:\n" + textwrap.indent("\n".join(last), "    ")
        print(text, flush=True)
        self._save()

    def _save(self):
        unfinished = self.path.with_name(self.path.name + ".part")
        unfinished.write_text(json.dumps(self.results, indent=1) + "\n", encoding="utf-8")
        unfinished.replace(self.path)


def _is_bound(cpu):
    """A twin that is stopped in its first timed call has still shown how slow it is at least."""
    return cpu is not None and "seconds" not in cpu.figures and cpu.unfinished is not None


def _speedup(device, cpu):
    if cpu is None or "seconds" not in device.figures:
        return {}
    seconds = cpu.figures.get("seconds", cpu.unfinished)
    return {} if seconds is None else {"speedup": seconds / device.figures["seconds"]}


def _failure(device, cpu):
    if device.failure or cpu is None:
        return device.failure
    if cpu.failure and not cpu.overran:
        return f"On the CPU: {cpu.failure}"
    ours, theirs = device.figures["answer"], cpu.figures.get("answer")
    if theirs is not None and not math.isclose(ours, theirs, rel_tol=_AGREEMENT):
        return f"The answer is {ours} on the device, and {theirs} on the CPU."
    return None


def _timing(worker):
    figures = worker.figures
    rest = _listed({name: x for name, x in figures.items() if name not in _SHOWN_ELSEWHERE})
    if "seconds" in figures:
        return f"{figures['seconds']:.3g} s ({rest})"
    if worker.unfinished is not None:
        return f"over {worker.unfinished:.3g} s, when it was stopped ({rest})"
    return f"no time: {(worker.failure or 'it sent none').splitlines()[0]} ({rest})"


def _listed(figures):
    return ", ".join(
        f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in figures.items()
    )
