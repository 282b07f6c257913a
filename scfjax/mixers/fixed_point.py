"""Solve y = fn(y), or residual(y) = 0, with any mixer."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..core.algebra import default_tolerance
from ..core.checks import require_instance
from ..core.derivatives import AbstractAdjoint, Implicit
from ..core.devices import require_automatic_sharding
from ..core.loop import Progress, check_options
from ..core.outcome import Solution, finish
from ..core.storage import unfinished_state
from ..core.types import Real, is_traced
from .auto import Auto
from .base import AbstractMixer, as_inexact, matching
from .iteration import solve, solve_on_host
from .space import add


def fixed_point(
    fn: Callable[[Any, Any], Any],
    mixer: AbstractMixer | None,
    y0: PyTree,
    args: Any = None,
    *,
    tol: Real | None = None,
    max_steps: int = 500,
    has_aux: bool = False,
    resume: Solution | None = None,
    adjoint: AbstractAdjoint = Implicit(),
    throw: bool = True,
    progress: Progress = False,
    jit: bool = True,
) -> Solution:
    """Find y with `fn(y, args) = y`.

    Args:
        fn: The map, on any pytree of real or complex arrays.
        mixer: The mixer. With None, `mixers.Auto()`.
        y0: The start. Its types set the precision of the solve.
        args: Passed on to `fn`.
        tol: Stop when the 2-norm of the residual is this small. Default: 1e-8, or 1e-4 in
            float32.
        max_steps: The limit on evaluations of `fn`.
        has_aux: Whether `fn` returns a pair, with anything else it has computed in second place.
        resume: A `Solution` of the same problem and solver that ran out of steps, to go on from.
        adjoint: How to differentiate the solve.
        throw: Raise on failure. Otherwise see the solution's `result`.
        progress: True to print each step, or a function that takes each step's numbers.
        jit: With False, loop in Python and call `fn` with NumPy arrays, so that it can be any
            code or another program. Such a solve cannot be traced or differentiated.

    Returns:
        A `Solution` with the `value`, and the `aux` and `residual_norm` that go with it.
    """
    options = tol, max_steps, resume, adjoint, throw, progress, jit
    return _front_door(_Residual(fn, has_aux, of_map=True), mixer, y0, args, *options)


def root_find(
    residual: Callable[[Any, Any], Any],
    mixer: AbstractMixer | None,
    y0: PyTree,
    args: Any = None,
    *,
    tol: Real | None = None,
    max_steps: int = 500,
    has_aux: bool = False,
    resume: Solution | None = None,
    adjoint: AbstractAdjoint = Implicit(),
    throw: bool = True,
    progress: Progress = False,
    jit: bool = True,
) -> Solution:
    """Find y with `residual(y, args) = 0`. The rest is as in `fixed_point`.

    The sign is such that y + beta * residual is simple mixing. `mixers.Auto()` takes either.
    """
    options = tol, max_steps, resume, adjoint, throw, progress, jit
    return _front_door(_Residual(residual, has_aux, of_map=False), mixer, y0, args, *options)


class _Residual(eqx.Module):
    """The user's function, as one that returns a checked residual and an auxiliary output."""

    function: Callable[[Any, Any], Any]
    has_aux: bool = eqx.field(static=True)
    of_map: bool = eqx.field(static=True)

    def __call__(self, y: PyTree, args: Any) -> tuple[PyTree, Any]:
        return self.digest(y, self.function(y, args))

    def digest(self, y: PyTree, output: Any) -> tuple[PyTree, Any]:
        if self.has_aux and not (isinstance(output, tuple) and len(output) == 2):
            raise ValueError("With `has_aux=True` the function must return a pair: (output, aux).")
        output, aux = output if self.has_aux else (output, None)
        output = matching("The function's output", output, y)
        return add(output, -1, y) if self.of_map else output, aux


def as_mixer(mixer: AbstractMixer | None) -> AbstractMixer:
    mixer = Auto() if mixer is None else mixer
    require_instance("mixer", mixer, AbstractMixer, "scfjax.mixers.Auto()")
    return mixer


def _front_door(
    residual: _Residual,
    mixer: AbstractMixer | None,
    y0: PyTree,
    args: Any,
    tol: Real | None,
    max_steps: int,
    resume: Solution | None,
    adjoint: AbstractAdjoint,
    throw: bool,
    progress: Progress,
    jit: bool,
) -> Solution:
    mixer, y0 = as_mixer(mixer), as_inexact(y0)
    check_options(max_steps, adjoint)
    require_automatic_sharding("y0", y0)
    bound, stored = default_tolerance(tol, y0, 1e-8, 1e-4), unfinished_state(resume)
    if not jit:
        if is_traced((mixer, y0, args, bound, jnp.zeros(()))):
            raise ValueError("A solve with `jit=False` cannot run under jit, vmap or grad.")

        def evaluate(y: PyTree, _: Any) -> tuple[PyTree, Any]:
            # Copies, because NumPy code often writes into its input or reuses its output.
            output = residual.function(jax.tree.map(np.array, y), args)
            return residual.digest(y, jax.tree.map(_copy, output))

        options = bound, max_steps, progress, stored, residual.of_map
        return finish(solve_on_host(evaluate, mixer, y0, *options), throw)
    try:
        options = bound, max_steps, adjoint, progress, stored
        solution = _traced(residual, mixer, y0, _numbers_as_arrays(args), *options)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note("If JAX cannot trace the function, pass `jit=False` to call it with NumPy.")
        raise
    return finish(solution, throw)


def _copy(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _numbers_as_arrays(args: Any) -> Any:
    """So that a new float does not recompile. Integers stay static: they may be shapes."""
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float | complex) else x, args)


@eqx.filter_jit
def _traced(
    residual: _Residual,
    mixer: AbstractMixer,
    y0: PyTree,
    args: Any,
    tol: Real,
    max_steps: int,
    adjoint: AbstractAdjoint,
    progress: Progress,
    stored: Any,
) -> Solution:
    def evaluate(y: PyTree) -> tuple[PyTree, Any]:
        output, aux = residual(y, args)
        return output, jax.tree.map(jnp.asarray, aux)

    # This makes leaves of `args` and of whatever the function closes over, for the derivative.
    converted = eqx.filter_closure_convert(evaluate, y0)
    aux0 = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), converted.out_struct[1])  # pyright: ignore[reportFunctionMemberAccess]
    options = tol, max_steps, adjoint, progress, stored, residual.of_map
    return solve(_Forgetful(converted), mixer, y0, aux0, *options)


class _Forgetful(eqx.Module):
    """An evaluation that has no use for the previous auxiliary output."""

    function: Callable[[PyTree], tuple[PyTree, Any]]

    def __call__(self, y: PyTree, previous: Any) -> tuple[PyTree, Any]:
        return self.function(y)
