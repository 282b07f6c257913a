"""Any of optimistix's minimisers as a density minimiser.

They know no constraint and no preconditioner, so both go into the variable x that they see:

    φ(x) = normalise(φ0 + (M ΔV)^(-1/2) * x),

where M is the `Response` of the uniform gas and ΔV the volume of a grid point. Every x then has the
right number of electrons, and the Hessian in x is near the identity, so a step of size 1 suits.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx

from ...core.algebra import tree
from ...core.checks import require_instance
from ...core.outcome import AbstractSolver, Method
from ...core.scalars import Flag, Real, Scalar
from ...planewave.grid import Field, Kernel
from ...planewave.grid.fft_count import with_fft_count
from .. import sphere, vacuum
from ..functional import Problem
from ..preconditioners import Response
from ..sphere import Point
from .state import State, first_point, next_status
from .stopping import Stopping, result_at


class _Variable(eqx.Module):
    origin: Field  # φ0
    root: Kernel  # (M ΔV)^(-1/2)

    def phi(self, problem: Problem, x: Field) -> Field:
        shift = problem.grid.convolve(self.root, x.astype(self.origin.dtype))
        return sphere.normalise(problem, self.origin + shift)


class _Memory(eqx.Module):
    x: Field
    arrays: list[Any]  # of the minimiser's state, whose other leaves cannot pass through a loop
    satisfied: Flag  # whether its own test for convergence has passed


class OptimistixMinimiser(AbstractSolver):
    """Each step is one of the `minimiser`'s, and an evaluation at the iterate that it returns.

    It has converged once the solve's tolerance is met, and the minimiser has met its own or can
    get no further. Its own only bound the last step, which may be short far from the minimum.
    """

    minimiser: optx.AbstractMinimiser
    shape: tuple[int, ...] = eqx.field(static=True)

    def __check_init__(self) -> None:
        examples = "ofdft.Auto(), or optimistix.OptaxMinimiser(...) for optax"
        require_instance("solver", self.minimiser, optx.AbstractMinimiser, examples)

    def workspace(self) -> float:
        """An update holds a few copies of the state, which for BFGS is a dense matrix."""
        state = eqx.filter_eval_shape(self._first_state, lambda x, _: (x.sum(), None))
        size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(state))
        return 12 + 3 * size / math.prod(self.shape)

    def init(
        self, problem: Problem, y0: Field | None = None, *, tol: Real = 0.0, energy_tol: Real = 0.0
    ) -> State:
        point, status = first_point(problem, y0, vacuum.starting_point(problem))
        root = jnp.sqrt(Response().prepare(problem) / problem.grid.volume_element)
        variable = _Variable(point.phi, root)
        arrays = _arrays_of(self._first_state(_objective(problem, variable)))
        memory = _Memory(jnp.zeros(self.shape), arrays, jnp.array(False))
        stopping = Stopping.start(tol, energy_tol, problem.grid.dtype)
        state = State(status, point, None, memory, variable, stopping, Method.of(self))
        return problem.grid.spread(state)

    def step(self, problem: Problem, state: State) -> State:
        old, variable = state.point, state.preconditioner
        (memory, new, failed), ffts = with_fft_count(
            lambda memory: self._advance(problem, variable, memory), problem.grid.size, state.memory
        )
        # The iterates need not descend, so the best is kept: by its energy, or within the
        # rounding of that by its residual.
        change, noise = sphere.energy_change(old, new)
        moved = (change < -noise) | ((change <= noise) & (new.residual_norm < old.residual_norm))
        is_first = jnp.isinf(old.residual_norm)
        moved, accepted = moved & ~is_first, moved | is_first
        point = tree.branch(accepted, new, old)

        stopping = state.stopping.after(point, change, noise, moved, jnp.array(False))
        converged = stopping.is_met(point) & (memory.satisfied | stopping.has_stalled | failed)
        stalled = failed | (memory.satisfied & stopping.has_stalled)
        result = result_at(new, noise, converged, stalled)
        angle = tree.norm(new.phi - old.phi) / tree.norm(old.phi)
        counts = {"num_evals": 2, "num_iterations": moved, "num_ffts": ffts}
        status = next_status(state.status, result, point, angle, accepted, **counts)
        return tree.replace(state, status=status, point=point, memory=memory, stopping=stopping)

    def _first_state(self, objective: Callable[..., Any]) -> Any:
        # optimistix makes its arrays in JAX's default precision, so x has that too.
        x = jnp.zeros(self.shape)
        scalar = jax.ShapeDtypeStruct((), x.dtype)
        return self.minimiser.init(objective, x, None, {}, scalar, None, frozenset())

    def _advance(
        self, problem: Problem, variable: _Variable, memory: _Memory
    ) -> tuple[_Memory, Point, Flag]:
        """The memory after the minimiser's step, the point there, and whether it has given up."""
        objective = _objective(problem, variable)
        arrays, others = eqx.partition(self._first_state(objective), eqx.is_array)
        own = eqx.combine(jax.tree.structure(arrays).unflatten(memory.arrays), others)
        x, own, _ = self.minimiser.step(objective, memory.x, None, {}, own, frozenset())
        satisfied, result = self.minimiser.terminate(objective, x, None, {}, own, frozenset())
        memory = _Memory(x, _arrays_of(own), memory.satisfied | satisfied)
        point = sphere.evaluate(problem, variable.phi(problem, x))
        return memory, point, result != optx.RESULTS.successful


def _objective(problem: Problem, variable: _Variable) -> Callable[..., tuple[Scalar, None]]:
    return lambda x, _: (problem.energy(variable.phi(problem, x)).astype(x.dtype), None)


def _arrays_of(state: Any) -> list[Any]:
    return jax.tree.leaves(eqx.filter(state, eqx.is_array))
