"""Preconditioned limited-memory BFGS on the sphere (Nocedal, 1980)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import Ring, cast, divide
from ...core.algebra.tree import dot
from ...core.checks import require_count
from ...core.krylov import two_loops
from ...core.scalars import Count, Flag, Real
from ...core.storage import restore_warm
from ...planewave.grid import Field
from ..functional import Problem
from ..preconditioners import AbstractPreconditioner
from ..preconditioners.paper import as_preconditioner
from ..search import Search, make_wolfe
from ..sphere import Point
from .base import AbstractMinimiser, Direction, Neighbourhood


class AbstractLBFGS(AbstractMinimiser):
    """The two-loop recursion, with the preconditioner as its starting matrix.

    It runs in the precision that `init_memory` gives the history.
    """

    history: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        require_count("history", self.history)

    def init_memory(self, phi: Field) -> Ring:
        """Steps s, gradient changes y, and s·y. One slot is spare, for the pair on trial."""
        entry = {"steps": phi, "changes": phi, "curvatures": jnp.zeros((), phi.dtype)}
        return Ring.empty(entry, self.history + 1)

    def record_trial(self, memory: Ring, old: Point, new: Point, accepted: Flag) -> Ring:
        pair = new.phi - old.phi, new.gradient - old.gradient
        step, change = cast(pair, memory.rows["steps"].dtype)
        curvature = dot(step, change)
        written = memory.write({"steps": step, "changes": change, "curvatures": curvature})
        ring = written.advance(accepted & (curvature > 0))
        return ring.keep_newest(jnp.minimum(ring.count, self.history))

    def inherit(self, memory: Ring, earlier: Any) -> Ring:
        return restore_warm(earlier, memory)

    def forget(self, memory: Ring, when: Flag) -> Ring:
        return memory.keep_newest(jnp.where(when, 0, memory.count))

    def direction_memory(self, memory: Ring) -> None:
        return None

    def with_direction_memory(self, memory: Ring, update: None) -> Ring:
        return memory

    def direction(self, problem: Problem, local: Neighbourhood, memory: Ring) -> Direction:
        def pair(age: Count | int) -> tuple[Field, Field, Array]:
            entry = memory.at(memory.slot(age))
            return entry["steps"], entry["changes"], entry["curvatures"]

        def first_inverse(rest: Field) -> tuple[Field, Real]:
            vector, ffts = local.precondition(rest)
            if self.preconditioner.to_scale:
                return vector, ffts
            _, y, curvature = pair(0)
            scale = divide(curvature * dot(rest, rest), dot(y, y) * dot(rest, vector), 1.0)
            return vector * jnp.where(memory.count > 0, scale, 1), ffts

        force = cast(-local.point.gradient, memory.rows["steps"].dtype)
        vector, ffts = two_loops(pair, memory.count, self.history, first_inverse, force)
        return Direction(cast(vector, local.point.phi.dtype), None, ffts)

    def workspace(self) -> float:
        return 2 * self.history + 12


class LBFGS(AbstractLBFGS):
    """L-BFGS whose starting matrix is the preconditioner.

    Attributes:
        preconditioner: A preconditioner, its name in the paper's tables, or None.
        history: Past steps to keep. Each takes two grid-sized arrays.
        search: The line search: `Wolfe`, or any other `optimistix.AbstractSearch`.
    """

    preconditioner: AbstractPreconditioner = eqx.field(default="L0+J0", converter=as_preconditioner)
    history: int = eqx.field(default=6, static=True)
    search: Search = eqx.field(default_factory=make_wolfe)
