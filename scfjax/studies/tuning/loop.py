"""`tune`: rounds of gradient descent, of which every few are judged."""

import functools
import inspect
import math
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from ...core.checks import require_count
from ...core.ensembles import as_members
from ...core.outcome import RESULTS, Solution, never_throw
from ..outputs import split_output
from .judging import Count, Judge
from .objective import Objective
from .optimiser import Optimiser
from .parameters import Parameters
from .record import Checkpoint, Record, Tuned, describe

T = TypeVar("T")
Problems = Sequence[Any] | Mapping[Any, Any]

_MOST_STEPS = 20  # A derivative through many more is mostly noise.
_JUDGEMENTS = 10
_INCURABLE = "too_few_bands", "invalid_problem", "needs_reference_density"
_REMEMBERED = 5  # rounds, whose gradients tell what is an outlier


def tune(
    solve: Callable[..., Any],
    solver: T,
    problems: Problems,
    *,
    validate: Problems | None = None,
    where: Any = None,
    count: Count = None,
    optimiser: Any = None,
    rounds: int | None = None,
    steps: int | None = None,
    batch_size: int = 16,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    memory_limit: float | None = None,
) -> Tuned[T]:
    """Tune a solver's numbers and networks, by gradients through its steps on `problems`.

    The result is the solver with the lowest real count on `validate`. It solves each problem there
    that the given one solves, to the same state or a lower one, and may be the given one itself.

    Args:
        solve: `solve(problem, solver, **options)` returns a `Solution`, and JAX can trace it. It
            must pass on the options, which are `max_steps`, `adjoint` and `throw`.
        solver: Any pytree, such as a mixer, or a network for the start together with a minimiser.
        problems: To train on: a list of pytrees, or a dictionary from labels to them.
        validate: To judge by. Default: `problems`.
        where: The parts to tune, as in `lambda s: (s.beta, s.preconditioner)`; or an Equinox
            filter. Default: all real numbers and weights, but no grid, system or problem.
        count: What to lower: a name in the solution's `stats`, or a function of the solution.
            Default: `"num_ffts"` in `ofdft`, and otherwise `"num_evals"`.
        optimiser: Any of optax's. It gets a dictionary by the leaves' paths, in which a number is
            on a log scale and a network's weights are as they are. Default: Adam.
        rounds: Steps of the optimiser. Default: 40, or 100 for over 100 numbers; or three passes
            through `problems`, if that is more.
        steps: Of each solve, to differentiate. Default: what the given solver needs for three
            quarters of `validate`, up to 20.
        batch_size: The most problems in one round.
        progress: Print each round on standard error.
        checkpoint: A file that is written after each round. If it exists, the tuning goes on from
            it. That of another tuning is refused with a `CheckpointError`.
        memory_limit: The bytes that a chunk of solves may take. Default: all that the device has.
    """
    try:
        inspect.signature(solve).bind(None, None, max_steps=1, adjoint=None, throw=False)
    except TypeError:
        raise TypeError(_NO_SOLVE) from None
    training = as_members("problems", problems)
    others = training if validate is None else as_members("validate", validate)
    parameters = Parameters(solver, where)
    start = parameters.start
    require_count("batch_size", batch_size)
    if rounds is None:
        is_large = sum(x.size for x in start.values()) > 100
        rounds = max(100 if is_large else 40, 3 * math.ceil(len(training) / batch_size))
    require_count("rounds", rounds)
    require_count("steps", 2 if steps is None else steps, 2)
    optimiser, solve = Optimiser(optimiser, rounds), functools.partial(_call, solve)

    show = _show if progress else lambda _: None
    show(f"Tuning {', '.join(start)} on {len(training)} problems")
    judge = Judge(solve, parameters, others, count, memory_limit)
    for index, name in judge.failures.items():
        if name in _INCURABLE:
            raise ValueError(
                f"Problem {index} fails with any solver. {RESULTS[getattr(RESULTS, name)]}"
            )
        show(f"On problem {index} the given solver ends in {name}")
    steps = steps or min(max(judge.steps, 3), _MOST_STEPS)
    show(f"The given solver counts {describe(judge.given)}. Compiling {steps} unrolled steps")
    objective = Objective(
        solve, parameters, training, judge, count, steps, batch_size, memory_limit
    )

    history = {"cost": np.zeros(0), "dropped": np.zeros(0, int)}
    history |= {"round": np.zeros(1, int), "counts": judge.given[None]}
    record, file = Record(start, optimiser.init(start), start, 0, np.zeros(0), history), None
    if checkpoint is not None:
        inputs = {
            "other problems": (training, others),
            "another solver": (solver, str(jax.tree.structure(solver)), list(start)),
            "another `solve` or `count`": (judge.given, f"{judge.tol:.3g} {judge.height:.4g}"),
            "other `steps` or `batch_size`": (steps, batch_size),
            "another optimiser, or other `rounds` for it": optimiser.program(start),
        }
        file = Checkpoint(checkpoint, inputs)
        record = file.resume(record)

    for done in range(len(record.history["cost"]) + 1, rounds + 1):
        members = _minibatch(done - 1, len(training), batch_size)
        evaluate = functools.partial(objective, members=members, earlier=record.norms)
        slope = evaluate(record.position)
        moved, record.state = optimiser.step(record.position, record.state, slope, evaluate)
        record.position = parameters.confine(record.position, moved)
        record.norms = np.append(record.norms, slope.norms)[-_REMEMBERED * len(members) :]
        record.note(cost=slope.cost, dropped=np.sum(~np.isfinite(slope.norms)))
        line = f"Round {done}/{rounds}: cost {slope.cost:.4g}"
        if done % math.ceil(rounds / _JUDGEMENTS) == 0 or done == rounds:
            line += f", counts {describe(_judge_latest(judge, record, done))}"
        if file is not None:
            file.write(record)
        show(line)

    if all(np.array_equal(record.position[name], x) for name, x in start.items()):
        warnings.warn(_NO_SLOPE, stacklevel=2)
    history, winner = record.history, record.winner
    best = parameters.solver(record.best) if winner else solver
    tuned = Tuned(
        best, history, int(history["round"][winner]), history["counts"][winner], (*start,)
    )
    show(repr(tuned))
    if np.isinf(tuned.counts).all():
        results = ", ".join(sorted(set(judge.failures.values())))
        warnings.warn(f"No problem is solved, before or after tuning: {results}.", stacklevel=2)
    return tuned


_NO_SOLVE = (
    "`solve` must be a function of (problem, solver, **options), such as ksdft.solve. It must pass "
    "those options on to a solve of scfjax, set no `max_steps`, `adjoint` or `throw` itself, and "
    "return the Solution."
)
_NO_SLOPE = (
    "Nothing was tuned, since every gradient was zero or not finite. `solve` may not use the "
    "solver, or its numbers may be only thresholds. Compare values of those with `scfjax.study`."
)


def _call(solve: Callable[..., Any], problem: Any, solver: Any, **options: Any) -> Solution:
    try:
        with never_throw(True):
            solution, _ = split_output(solve(problem, solver, throw=False, **options))
    except TypeError as error:
        if "multiple values" in str(error):
            error.add_note(_NO_SOLVE)
        raise
    norms = solution.history.get("residual_norm")
    if norms is None or norms.shape != (options.get("max_steps", norms.size),):
        raise TypeError(_NO_SOLVE)
    return solution


def _minibatch(done: int, size: int, batch_size: int) -> list[int]:
    """Each pass through the problems has its own order, which a resumed tuning finds again."""
    passes, place = divmod(done, batches := math.ceil(size / batch_size))
    return np.array_split(np.random.default_rng(passes).permutation(size), batches)[place].tolist()


def _judge_latest(judge: Judge, record: Record, done: int) -> np.ndarray:
    """A tie goes to the solver that has had more training, but never against the given one."""
    counts, past = judge(record.position), record.history["counts"]
    rank = judge.rank(counts)
    if rank <= judge.rank(past[record.winner]) and rank < judge.rank(judge.given):
        record.best, record.winner = record.position, len(past)
    record.note(round=done, counts=counts)
    return counts


def _show(line: str) -> None:
    if jax.process_index() == 0:
        print(line, file=sys.stderr, flush=True)
