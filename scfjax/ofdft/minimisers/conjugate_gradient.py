"""Preconditioned nonlinear conjugate gradients on the sphere."""

import equinox as eqx
import jax.numpy as jnp

from ...core.algebra import divide
from ...core.algebra.tree import dot, norm
from ...core.checks import require_choice, require_count
from ...core.scalars import Count, Scalar
from ...planewave.grid import Field
from .. import sphere
from ..functional import Problem
from ..preconditioners import AbstractPreconditioner
from ..preconditioners.paper import as_preconditioner
from ..search import Search, make_wolfe
from .base import AbstractMinimiser, Direction, Neighbourhood


class _Memory(eqx.Module):
    direction: Field
    gradient: Field
    smoothed: Field  # M⁻¹ gradient
    scale: Scalar  # the multiple of `direction` that was tried first
    age: Count  # directions since the last restart


class ConjugateGradient(AbstractMinimiser):
    """p = -M⁻¹∇L + β p_old.

    It restarts from -M⁻¹∇L periodically, and whenever p would not point downhill.

    Attributes:
        preconditioner: A preconditioner, its name in the paper's tables, or None.
        method: `"polak-ribiere"`, with β ≥ 0, or `"hager-zhang"` (Hager and Zhang, 2005).
        restart_every: Directions between restarts.
        search: The line search: `Wolfe`, or any other `optimistix.AbstractSearch`.
    """

    preconditioner: AbstractPreconditioner = eqx.field(default="L0+J0", converter=as_preconditioner)
    method: str = eqx.field(default="polak-ribiere", static=True)
    restart_every: int = eqx.field(default=100, static=True)
    search: Search = eqx.field(default_factory=lambda: make_wolfe(c2=0.3))

    def __check_init__(self) -> None:
        require_choice("method", self.method, ("polak-ribiere", "hager-zhang"))
        require_count("restart_every", self.restart_every)

    def init_memory(self, phi: Field) -> _Memory:
        empty = jnp.zeros_like(phi)
        return _Memory(empty, empty, empty, jnp.ones((), phi.dtype), jnp.int32(0))

    def direction(self, problem: Problem, local: Neighbourhood, memory: _Memory) -> Direction:
        phi, gradient = local.point.phi, local.point.gradient
        smoothed, ffts = local.precondition(gradient)
        smoothed = sphere.project(problem, phi, smoothed)
        old, change = sphere.project(problem, phi, memory.direction), gradient - memory.gradient
        if self.method == "polak-ribiere":
            beta = divide(dot(smoothed, change), dot(memory.smoothed, memory.gradient))
            beta = jnp.maximum(beta, 0)
        else:
            curvature = dot(old, change)
            spread = divide(dot(change, smoothed - memory.smoothed), curvature)
            beta = divide(dot(smoothed, change) - 2 * spread * dot(old, gradient), curvature)
            floor = divide(-1.0, norm(old) * jnp.minimum(0.01, norm(memory.gradient)))
            beta = jnp.maximum(beta, floor)
        downhill = beta * dot(old, gradient) < 0.9 * dot(smoothed, gradient)
        restart = local.fresh | (memory.age >= self.restart_every) | ~downhill
        vector = jnp.where(restart, 0, beta) * old - smoothed
        scale = jnp.where(local.fresh, 1, memory.scale * local.stretch)
        age = jnp.where(restart, 1, memory.age + 1)
        return Direction(scale * vector, _Memory(vector, gradient, smoothed, scale, age), ffts)

    def workspace(self) -> float:
        return 16
