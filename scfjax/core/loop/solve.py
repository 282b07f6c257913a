"""A solve in three stages: set up, step, conclude.

Called directly, each stage is a program of its own, so that the steps can run in stretches. Under
`jit`, or unrolled, the three are one program.
"""

import abc
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from ..algebra import tree
from ..derivatives import refuse_derivative
from ..outcome import Solution
from ..scalars import Count, Flag
from .batching import batch_like
from .compiling import is_staged, is_transformed, solver_jit
from .iterate import Run, Step, first_run, iterate
from .options import Options
from .stretches import Bookmarks, Leaves, in_stretches

S = TypeVar("S", bound=Solution)


class Loop(NamedTuple):
    """What a family hands to the one solver loop.

    Attributes:
        start: Gives the first state.
        step: Maps a state to the next. It is a pytree, whose leaves are all that it depends on.
        conclude: Makes the `Solution`, with its implicit derivatives.
        is_own: Whether a stored state is of this problem. None if any state leads to the answer.
        branches: Whether the step chooses between costly parts, all of which `vmap` would run.
    """

    start: Callable[[], Any]
    step: Step
    conclude: Callable[[Run], Solution]
    is_own: Callable[[Any], Flag] | None = None
    branches: bool = True


class AbstractSolve(eqx.Module, Generic[S]):
    """The inputs of one solve, which gives a solution of the kind S."""

    compiles_quickly: ClassVar[bool] = True
    """Whether the settings of `solver_jit` suit it."""

    def prepare(self, options: Options) -> Any:
        """What is costly to set up. It is computed once, and kept between stretches."""
        return None

    @abc.abstractmethod
    def loop(self, prepared: Any, options: Options) -> Loop:
        """Each stage calls this anew, so it must compute next to nothing."""

    def run(self, options: Options) -> S:
        with full_precision():
            return self._run_stages(options)

    def _run_stages(self, options: Options) -> Any:
        stages, bookmarks = _compiled_stages(self.compiles_quickly), Bookmarks.active()
        if not options.implicit or (is_staged() and bookmarks is None):
            return stages.whole(self, options)
        prepared, structure, run = stages.begin(self, options)
        shared = _Shared(self, prepared, tree.replace(options, stored=None, warm=None), structure)

        def stretch(run: Leaves, steps: Count) -> tuple[Leaves, Flag]:
            return stages.advance((shared, steps), run)

        run = in_stretches(stretch, run) if bookmarks is None else bookmarks.go_on(stretch, run)
        if is_transformed():
            return stages.conclude(shared, run, with_state=True)
        # A compiled function would return a copy of the state.
        solution = stages.conclude(shared, run, with_state=False)
        return tree.replace(solution, state=structure.unflatten(run).state)


def full_precision() -> AbstractContextManager[Any]:
    """An accelerator rounds the factors of a float32 product to three digits unless told not to.

    In a user's map or energy, that noise would be far above the tolerance.
    """
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # pyright: ignore[reportAttributeAccessIssue]


class _Shared(NamedTuple):
    """What the later stages need. The run passes between them as its leaves, which is quicker."""

    solve: AbstractSolve
    prepared: Any
    options: Options
    structure: Any  # of the run


def _begin(solve: AbstractSolve, options: Options) -> tuple[Any, Any, Leaves]:
    prepared = solve.prepare(options)
    loop = solve.loop(prepared, options)
    leaves, structure = jax.tree.flatten(first_run(loop.start(), options, loop.is_own))
    return prepared, structure, batch_like(list(map(jnp.asarray, leaves)), loop.step)


def _advance(inputs: tuple[_Shared, Count], leaves: Leaves) -> tuple[Leaves, Flag]:
    """The run some steps on, and whether it, or any member of a `vmap`, has more to do."""
    (solve, prepared, options, structure), steps = inputs
    loop, run = solve.loop(prepared, options), structure.unflatten(leaves)
    until = run.num_steps + jnp.minimum(steps, options.max_steps - run.num_steps)
    run = iterate(loop.step, run, until, options, branches=loop.branches)
    unfinished = eqxi.unvmap_any(run.goes_on(options.max_steps))
    return batch_like(jax.tree.leaves(run), loop.step), unfinished


def _conclude(shared: _Shared, leaves: Leaves, *, with_state: bool) -> Solution:
    solve, prepared, options, structure = shared
    solution = solve.loop(prepared, options).conclude(structure.unflatten(leaves))
    return refuse_path(solve, solution) if with_state else tree.replace(solution, state=None)


def _whole(solve: AbstractSolve, options: Options) -> Solution:
    loop = solve.loop(solve.prepare(options), options)
    run = first_run(loop.start(), options, loop.is_own)
    run = iterate(loop.step, run, options.max_steps, options, branches=loop.branches)
    return refuse_path(solve, loop.conclude(run)) if options.implicit else loop.conclude(run)


def refuse_path(solve: AbstractSolve, solution: S) -> S:
    """An implicit derivative knows the solution, and nothing of the way there."""
    history, state, norm = refuse_derivative(
        (solution.history, solution.state, solution.residual_norm),
        (solve, solution.value),  # The value stands for all that the problem closes over.
        "A solve's `history`, `state` and `residual_norm` have no implicit derivative. Solve with "
        "`adjoint=scfjax.Unrolled()`, or pass them through `jax.lax.stop_gradient`.",
    )
    return solution.of(solution, history=history, state=state, residual_norm=norm)


class _Stages(NamedTuple):
    begin: Callable[..., tuple[Any, Any, Leaves]]
    advance: Callable[..., tuple[Leaves, Flag]]
    conclude: Callable[..., Solution]
    whole: Callable[..., Solution]


@functools.cache
def _compiled_stages(quickly: bool) -> _Stages:
    """A stretch writes into the arrays of the run that it is given."""
    jit = functools.partial(solver_jit, quickly=quickly)
    return _Stages(
        jit(_begin), jit(_advance, donate="all-except-first"), jit(_conclude), jit(_whole)
    )
