"""Preconditioned limited-memory BFGS on the sphere (Nocedal, 1980)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import Ring, cast, divide
from ...core.algebra.tree import dot
from ...core.checks import require_count
from ...core.control import while_loop
from ...core.scalars import Count, Flag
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
        filled = memory.count

        def pair(age: Count | int) -> tuple[Field, Field, Array]:
            entry = memory.at(memory.slot(age))
            return entry["steps"], entry["changes"], entry["curvatures"]

        def backward(carry: Any) -> Any:
            age, vector, weights = carry
            s, y, curvature = pair(age)
            weight = divide(dot(s, vector), curvature)
            return age + 1, vector - weight * y, weights.at[age].set(weight)

        def forward(carry: Any) -> Any:
            age, vector = carry[0] - 1, carry[1]
            s, y, curvature = pair(age)
            return age, vector + (weights[age] - divide(dot(y, vector), curvature)) * s

        unweighted = jnp.zeros_like(memory.rows["curvatures"])
        start = (jnp.int32(0), cast(-local.point.gradient, unweighted.dtype), unweighted)
        _, rest, weights = while_loop(lambda c: c[0] < filled, backward, start, self.history)
        vector, ffts = local.precondition(rest)
        if not self.preconditioner.to_scale:
            _, y, curvature = pair(0)
            scale = divide(curvature * dot(rest, rest), dot(y, y) * dot(rest, vector), 1.0)
            vector *= jnp.where(filled > 0, scale, 1)
        _, vector = while_loop(lambda c: c[0] > 0, forward, (filled, vector), self.history)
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
