"""Solve y = fn(y), or residual(y) = 0, with any mixer."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..core.algebra import Closure, tree
from ..core.checks import num_bytes, require_instance
from ..core.derivatives import Diagnosis
from ..core.devices import require_automatic_sharding
from ..core.loop import (
    AbstractSolve,
    Loop,
    Options,
    SolveOptions,
    full_precision,
    is_staged,
    is_transformed,
    refuse_path,
    solver_jit,
    with_solve_options,
)
from ..core.outcome import finish
from ..core.scalars import Flag, is_traced
from ..core.user_code import read_afresh
from .auto import Auto
from .base import AbstractMixer, AbstractPreconditioner, as_inexact, cast_like
from .derivatives import diagnose_solution, with_derivatives
from .iteration import Iteration
from .solve import Solution, mixing_loop, solve_on_host
from .space import add

T = TypeVar("T")

_DEFAULT = Auto()
_SMALL = 2**18  # bytes of y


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
    return _solve(_Residual(fn, has_aux, of_map=True), mixer, y0, args, jit, options)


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
    return _solve(_Residual(residual, has_aux, of_map=False), mixer, y0, args, jit, options)


class _Residual(eqx.Module):
    """The user's function, as one that returns a checked residual and an auxiliary output."""

    function: Callable[[Any, Any], Any]
    has_aux: bool = eqx.field(static=True)
    of_map: bool = eqx.field(static=True)

    def __call__(self, y: PyTree, args: Any) -> tuple[PyTree, Any]:
        return self.from_output(y, self.function(y, args))

    def from_output(self, y: PyTree, output: Any) -> tuple[PyTree, Any]:
        if self.has_aux and not (isinstance(output, tuple) and len(output) == 2):
            raise ValueError("With `has_aux=True` the function must return a pair: (output, aux).")
        output, aux = output if self.has_aux else (output, None)
        output = cast_like("The function's output", output, y)
        return add(output, -1, y) if self.of_map else output, aux


def as_mixer(mixer: AbstractMixer | None) -> AbstractMixer:
    mixer = _DEFAULT if mixer is None else mixer
    require_instance("mixer", mixer, AbstractMixer, "scfjax.mixers.Auto()")
    return mixer


def _solve(
    residual: _Residual, mixer: AbstractMixer | None, y0: PyTree, args: Any, jit: bool, given: Any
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
        solution = _FixedPoint(residual, mixer, y0, fallback, args).run(options)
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


class _FixedPoint(AbstractSolve[Solution]):
    residual: _Residual
    mixer: AbstractMixer
    y0: PyTree
    fallback: PyTree
    args: Any

    @property
    def compiles_quickly(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """A loop over a large y, such as a stencil, gains from all of the optimiser."""
        return num_bytes(self.y0) <= _SMALL

    def iteration(self, options: Options) -> Iteration:
        residual, mixer, y0, args = self.residual, self.mixer, self.y0, self.args
        # This makes leaves of `args` and of whatever the function closes over, for the derivative.
        converted = Closure(lambda y: _evaluate(residual, y, args), y0)
        aux0 = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), converted.outline[1])
        evaluate, of_map = _Forgetful(converted), residual.of_map
        return Iteration(evaluate, mixer, y0, aux0, options.tol, of_map, fallback=self.fallback)

    def loop(self, prepared: None, options: Options) -> Loop:
        iteration = self.iteration(options)

        def complete(solution: Solution) -> Solution:
            return with_derivatives(solution, iteration, options) if options.implicit else solution

        return mixing_loop(iteration, options, complete)

    def run(self, options: Options) -> Solution:
        """Under a plain `grad` or `jvp` the values are known, so the solve is a direct call.

        A look at its Jacobian then tells whether the derivative needs the code for a singular one.
        """
        if not options.implicit or not is_transformed() or is_staged():
            return super().run(options)
        plain = _values_of(tree.replace(options, derivative_throws=False))
        if is_traced((_values_of(self), plain)):
            return super().run(options)
        with full_precision():
            solve = self._with_leaves_for_tracers(plain)
            if solve is None:
                return super().run(options)
            fixed = _values_of(solve)
            with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
                solution = fixed.run(plain)
                plain, options = (tree.replace(x, stored=None, warm=None) for x in (plain, options))
                diagnosis = fixed._settled_diagnosis(solution, plain)
            return _with_derivatives(solve, solution, options, diagnosis)

    def _settled_diagnosis(self, solution: Solution, options: Options) -> Diagnosis:
        """Most Jacobians are plainly regular, and the closer look need not be compiled."""
        look = functools.partial(_diagnose[self.compiles_quickly], self, solution, options)
        rough = look(closely=False)
        return (look(closely=True) if rough.singular else rough).settled()

    def _with_leaves_for_tracers(self, options: Options) -> "_FixedPoint | None":
        """The same solve with no tracer in a closure. None if its mixer has one, or if `vmap`'s."""

        def is_plain(solve: _FixedPoint) -> bool:
            fixed = _values_of(solve)
            return not is_traced((fixed, Closure(lambda: fixed.iteration(options)).constants))

        if is_plain(self):
            return self
        function, args = self.residual.function, self.args
        converted = _Forgetful(Closure(lambda y: function(y, args), self.y0))
        solve = tree.replace(
            self, residual=tree.replace(self.residual, function=converted), args=None
        )
        return solve if is_plain(solve) else None


def _values_of(inputs: T) -> T:
    """The same numbers, without the tracers of derivatives."""
    return jax.tree.map(lambda x: jnp.asarray(tree.stop_gradient(x)) if is_traced(x) else x, inputs)


def _diagnosis(
    solve: _FixedPoint, solution: Solution, options: Options, closely: bool
) -> Diagnosis:
    return diagnose_solution(solution, solve.iteration(options), options, closely=closely)


_diagnose = {quickly: solver_jit(_diagnosis, quickly=quickly) for quickly in (False, True)}


@eqx.filter_jit
def _with_derivatives(
    solve: _FixedPoint, solution: Solution, options: Options, diagnosis: Diagnosis
) -> Solution:
    solution = with_derivatives(solution, solve.iteration(options), options, diagnosis)
    return refuse_path(solve, solution)


@eqx.filter_jit  # so that all stages of a solve share one trace of the function
def _evaluate(residual: _Residual, y: PyTree, args: Any) -> tuple[PyTree, Any]:
    output, aux = residual(y, args)
    return output, jax.tree.map(jnp.asarray, aux)


class _Forgetful(eqx.Module):
    """A function with no use for its second argument, such as the previous auxiliary output."""

    function: Callable[[PyTree], tuple[PyTree, Any]]

    def __call__(self, y: PyTree, previous: Any) -> tuple[PyTree, Any]:
        return self.function(y)
