"""Solve y = fn(y), or residual(y) = 0, with any mixer."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..core.algebra import tree
from ..core.checks import require_instance
from ..core.devices import require_automatic_sharding
from ..core.loop import (
    Options,
    SolveOptions,
    is_staged,
    with_solve_options,
)
from ..core.outcome import finish
from ..core.scalars import Flag, is_traced
from ..core.user_code import read_afresh
from .auto import Auto
from .base import AbstractMixer, AbstractPreconditioner, as_inexact, cast_like
from .compiled import CompiledSolve, Residual
from .solve import Solution, solve_on_host

_DEFAULT = Auto()


@with_solve_options(max_steps=500)
def fixed_point(
    fn: Callable[[Any, Any], Any],
    mixer: AbstractMixer | None,
    y0: PyTree,
    args: Any = None,
    *,
    has_aux: bool = False,
    jit: bool = True,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Find y with `fn(y, args) = y`. Of several, `mixers.Auto()` seeks the one that attracts y0.

    Args:
        fn: The map, on any pytree of real or complex arrays.
        mixer: The mixer. With None, `mixers.Auto()`.
        y0: The start. Its types set the precision of the solve. With a `warm_start` it serves only
            if that has not converged, or if `fn` is not finite there.
        args: Passed on to `fn`.
        has_aux: Whether `fn` returns a pair, with anything else it has computed in second place.
        jit: With False, loop in Python and call `fn` with NumPy arrays, so that it can be any
            code or another program. Such a solve cannot be traced or differentiated.
        **options: The `SolveOptions`. `tol` bounds the 2-norm of the residual, and defaults to
            1e-8, or 1e-4 in float32. `max_steps`, 500 by default, counts evaluations of `fn`.

    Returns:
        A `Solution` with the `value`, and the `aux` and `residual_norm` that go with it.
    """
    return _solve(Residual(fn, has_aux, of_map=True), mixer, y0, args, jit, options)


@with_solve_options(max_steps=500)
def root_find(
    residual: Callable[[Any, Any], Any],
    mixer: AbstractMixer | None,
    y0: PyTree,
    args: Any = None,
    *,
    has_aux: bool = False,
    jit: bool = True,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Find y with `residual(y, args) = 0`. The rest is as in `fixed_point`.

    The sign is such that y + beta * residual is simple mixing. `mixers.Auto()` takes either
    sign, and any root.
    """
    return _solve(Residual(residual, has_aux, of_map=False), mixer, y0, args, jit, options)


def as_mixer(mixer: AbstractMixer | None) -> AbstractMixer:
    mixer = _DEFAULT if mixer is None else mixer
    require_instance("mixer", mixer, AbstractMixer, "scfjax.mixers.Auto()")
    return mixer


def _solve(
    residual: Residual, mixer: AbstractMixer | None, y0: PyTree, args: Any, jit: bool, given: Any
) -> Solution:
    mixer, y0 = as_mixer(mixer), as_inexact(y0)
    mixer = mixer.for_map() if residual.of_map else mixer
    require_automatic_sharding("y0", y0)
    options = Options.of(given, y0, (1e-8, 1e-4))
    fallback = None
    if (earlier := given["warm_start"]) is not None:
        y0, fallback = _value_if_converged(earlier.value, earlier.converged, y0), y0
    if not jit:
        if is_traced((mixer, y0, args, options.tol)) or is_staged():
            raise ValueError("A solve with `jit=False` cannot run under jit, vmap or grad.")

        def evaluate(y: PyTree, _: Any) -> tuple[PyTree, Any]:
            # Copies, because NumPy code often writes into its input or reuses its output.
            output = residual.function(jax.tree.map(np.array, y), args)
            return residual.from_output(y, jax.tree.map(_copy, output))

        solution = solve_on_host(evaluate, mixer, y0, fallback, options, of_map=residual.of_map)
        return finish(solution, given["throw"])
    try:
        args = _numbers_as_arrays(args)
        residual = tree.replace(residual, function=read_afresh(residual.function, y0, args))
        mixer = _with_operators_afresh(mixer, y0)
        solution = CompiledSolve(residual, mixer, y0, fallback, args).run(options)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note("If JAX cannot trace the function, pass `jit=False` to call it with NumPy.")
        raise
    return finish(solution, given["throw"])


@jax.jit
def _value_if_converged(value: PyTree, converged: Flag, y0: PyTree) -> PyTree:
    return tree.where(converged, cast_like("The value of `warm_start`", value, y0), y0)


def _with_operators_afresh(mixer: AbstractMixer, y: PyTree) -> AbstractMixer:
    if not isinstance(mixer.preconditioner, AbstractPreconditioner):
        mixer = tree.replace(mixer, preconditioner=read_afresh(mixer.preconditioner, y))
    return tree.replace(mixer, weight=read_afresh(mixer.weight, y))


def _copy(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _numbers_as_arrays(args: Any) -> Any:
    """So that a new float does not recompile. Integers stay static: they may be shapes."""
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float | complex) else x, args)
