"""Preconditioned limited-memory BFGS on the sphere (Nocedal, 1980)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import divide, tree
from ..core.algebra.tree import dot
from ..core.checks import require_count
from ..core.control import while_loop
from ..core.types import Count, Flag
from ..planewave.grid import Field
from .functional import Problem
from .minimiser import AbstractMinimiser, Direction, Local
from .preconditioners import AbstractPreconditioner
from .preconditioners.paper import as_preconditioner
from .search import AbstractSearch, Wolfe
from .sphere import Point


class _Memory(eqx.Module):
    """A ring of steps s and gradient changes y. One slot is spare, for the pair on trial."""

    steps: Float[Array, "slots ..."]
    changes: Float[Array, "slots ..."]
    curvatures: Float[Array, " slots"]  # s·y
    spare: Count
    filled: Count


class AbstractLBFGS(AbstractMinimiser):
    """The two-loop recursion, with the preconditioner as its starting matrix."""

    history: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        require_count("history", self.history)

    def init_memory(self, phi: Field) -> _Memory:
        ring = jnp.zeros((self.history + 1, *phi.shape), phi.dtype)
        return _Memory(ring, ring, jnp.zeros(ring.shape[0], phi.dtype), jnp.int32(0), jnp.int32(0))

    def remember(self, memory: _Memory, old: Point, new: Point, accepted: Flag) -> _Memory:
        step, change = new.phi - old.phi, new.gradient - old.gradient
        curvature = dot(step, change)
        keep = accepted & (curvature > 0)

        def put(ring: Array, entry: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(ring, entry, memory.spare, 0)

        return _Memory(
            put(memory.steps, step),
            put(memory.changes, change),
            put(memory.curvatures, curvature),
            jax.lax.rem(memory.spare + keep, jnp.int32(self.history + 1)),
            jnp.minimum(memory.filled + keep, self.history),
        )

    def recall(self, memory: _Memory) -> Count:
        return memory.filled

    def commit(self, memory: _Memory, update: Count) -> _Memory:
        return tree.replace(memory, filled=update)

    def direction(self, problem: Problem, local: Local, memory: _Memory) -> Direction:
        filled = jnp.where(local.fresh, 0, memory.filled)

        def pair(age: Count | int) -> tuple[Field, Field, Array]:
            slot = jax.lax.rem(memory.spare + self.history - age, jnp.int32(self.history + 1))
            rings = (memory.steps, memory.changes, memory.curvatures)
            s, y, curvature = (jax.lax.dynamic_index_in_dim(r, slot, keepdims=False) for r in rings)
            return s, y, curvature

        def backward(carry: Any) -> Any:
            age, vector, weights = carry
            s, y, curvature = pair(age)
            weight = divide(dot(s, vector), curvature)
            return age + 1, vector - weight * y, weights.at[age].set(weight)

        def forward(carry: Any) -> Any:
            age, vector = carry[0] - 1, carry[1]
            s, y, curvature = pair(age)
            return age, vector + (weights[age] - divide(dot(y, vector), curvature)) * s

        start = (jnp.int32(0), -local.point.gradient, jnp.zeros_like(memory.curvatures))
        _, rest, weights = while_loop(lambda c: c[0] < filled, backward, start, self.history)
        vector, ffts = local.precondition(rest)
        if not self.preconditioner.to_scale:
            _, y, curvature = pair(0)
            scale = divide(curvature * dot(rest, rest), dot(y, y) * dot(rest, vector), 1.0)
            vector *= jnp.where(filled > 0, scale, 1)
        _, vector = while_loop(lambda c: c[0] > 0, forward, (filled, vector), self.history)
        return Direction(vector, filled, ffts)

    def workspace(self) -> float:
        return 2 * self.history + 12


class LBFGS(AbstractLBFGS):
    """L-BFGS whose starting matrix is the preconditioner.

    Attributes:
        preconditioner: A preconditioner, its name in the paper's tables, or None.
        history: Past steps to keep. Each takes two grid-sized arrays.
        search: The line search.
    """

    preconditioner: AbstractPreconditioner = eqx.field(default="L0+J0", converter=as_preconditioner)
    history: int = eqx.field(default=6, static=True)
    search: AbstractSearch = eqx.field(default_factory=Wolfe)
