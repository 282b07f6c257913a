"""A mixer's solve of a function that JAX can trace, with its derivatives."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..core.algebra import Closure, tree
from ..core.checks import num_bytes
from ..core.derivatives import Diagnosis
from ..core.loop import (
    AbstractSolve,
    Loop,
    Options,
    full_precision,
    is_staged,
    is_transformed,
    refuse_path,
    solver_jit,
)
from ..core.scalars import is_traced
from .base import AbstractMixer, cast_like
from .derivatives import diagnose_solution, with_derivatives
from .iteration import Iteration
from .solve import Solution, mixing_loop
from .space import add

T = TypeVar("T")

_SMALL = 2**18  # bytes of y


class Residual(eqx.Module):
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


class CompiledSolve(AbstractSolve[Solution]):
    residual: Residual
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

    def _with_leaves_for_tracers(self, options: Options) -> "CompiledSolve | None":
        """The same solve with no tracer in a closure. None if its mixer has one, or if `vmap`'s."""

        def is_plain(solve: CompiledSolve) -> bool:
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
    solve: CompiledSolve, solution: Solution, options: Options, closely: bool
) -> Diagnosis:
    return diagnose_solution(solution, solve.iteration(options), options, closely=closely)


_diagnose = {quickly: solver_jit(_diagnosis, quickly=quickly) for quickly in (False, True)}


@eqx.filter_jit
def _with_derivatives(
    solve: CompiledSolve, solution: Solution, options: Options, diagnosis: Diagnosis
) -> Solution:
    solution = with_derivatives(solution, solve.iteration(options), options, diagnosis)
    return refuse_path(solve, solution)


@eqx.filter_jit  # so that all stages of a solve share one trace of the function
def _evaluate(residual: Residual, y: PyTree, args: Any) -> tuple[PyTree, Any]:
    output, aux = residual(y, args)
    return output, jax.tree.map(jnp.asarray, aux)


class _Forgetful(eqx.Module):
    """A function with no use for its second argument, such as the previous auxiliary output."""

    function: Callable[[PyTree], tuple[PyTree, Any]]

    def __call__(self, y: PyTree, previous: Any) -> tuple[PyTree, Any]:
        return self.function(y)
