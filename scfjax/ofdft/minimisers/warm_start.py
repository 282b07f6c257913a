"""A start from the solution of a nearby problem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.algebra import cast, matmul, tree
from ...core.outcome import RESULTS, Solution
from ...core.scalars import Flag, Real
from ...planewave import System
from ...planewave.extrapolation import moves_and_strain
from ...planewave.grid import Field
from ...planewave.relaxation.geometry import Geometry
from .. import vacuum
from ..functional import Problem
from ..terms import density_shape
from .base import AbstractMinimiser
from .state import State, as_start

# Beyond these the minimiser's own start is as good in a bulk, and far better with vacuum.
_LONGEST_MOVE = 0.2  # bohr
_LARGEST_STRAIN = 0.05


class WarmStart(eqx.Module):
    """What a solve takes from an earlier one.

    Attributes:
        phi: Its answer.
        converged: Whether that is one.
        memory: Its minimiser's, as plain data, or None.
        geometry: None if it does not tell.
    """

    phi: Field
    converged: Flag
    memory: Any
    geometry: Geometry | None

    @classmethod
    def of(cls, solution: Solution, state: Any, system: System) -> "WarmStart":
        """`state` is the solution's as plain data, or None if it has dropped that."""
        shape, needed = getattr(solution.value, "shape", None), density_shape(system)
        if shape != needed or (state is not None and "memory" not in state):
            raise ValueError(
                f"`warm_start` does not fit this solve. It must come from `ofdft.minimise`, with a "
                f"φ of shape {needed}; its value has shape {shape}. After `relax`, pass the root "
                "of its `density` as `y0`."
            )
        geometry = (
            Geometry(solution.cell, solution.positions) if "cell" in solution.properties else None
        )
        memory = None if state is None else state["memory"]
        return tree.stop_gradient(cls(solution.value, solution.converged, memory, geometry))

    def first_state(
        self, solver: AbstractMinimiser, problem: Problem, y0: Field | None, **tolerances: Real
    ) -> State:
        """If the earlier solve failed, or was far from this one, nothing of it is used."""
        phi, system = cast(self.phi, problem.grid.dtype), problem.system
        fits = self.converged & self._is_near(system) & jnp.isfinite(tree.dot(phi, phi))
        if self.geometry is not None and self.geometry.positions.shape == system.positions.shape:
            phi = vacuum.moved_with_atoms(problem, phi, cast(self.geometry, phi.dtype).on(system))
        state = solver.init(problem, jnp.where(fits, phi, as_start(problem, y0)), **tolerances)
        if self.memory is None or not isinstance(solver, AbstractMinimiser):
            return state
        memory = tree.where(fits, solver.inherit(state.memory, self.memory), state.memory)
        return problem.grid.spread(tree.replace(state, memory=memory))

    def _is_near(self, system: System) -> Flag | bool:
        if self.geometry is None:
            return True
        old = cast(self.geometry, system.dtype)
        if old.positions.shape != system.positions.shape:
            return False
        moves, strain = moves_and_strain(old, tree.stop_gradient(system))
        lengths = jnp.linalg.norm(matmul(moves, old.cell), axis=1)
        return (lengths.max() < _LONGEST_MOVE) & (abs(strain).max() < _LARGEST_STRAIN)


def as_warm_start(phi: Any, solver: AbstractMinimiser, memory: Any) -> Solution:
    """φ with a solver's `memory`. With None it gives nothing, by the same compiled program."""
    result = RESULTS.running if memory is None else RESULTS.converged
    if memory is None:
        shapes = jax.eval_shape(solver.init_memory, phi)
        memory = jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), shapes)
    return Solution(phi, result, {}, {}, {"memory": memory}, {})
