"""Truncated Newton (Hung, Huang and Carter 2012, section 4.2), with the exact Hessian."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ...core.checks import require_choice, require_count
from ...core.krylov import conjugate_gradient
from ...core.scalars import Real, number
from ...planewave.grid import Field
from ...planewave.grid.fft_count import with_fft_count
from .. import sphere
from ..functional import Problem
from ..preconditioners import AbstractPreconditioner
from ..preconditioners.paper import as_preconditioner
from ..search import Search, make_wolfe
from .base import AbstractMinimiser, Direction, Neighbourhood

_NEAR = 0.01  # the residual norm at which the adaptive schedule switches


class TruncatedNewton(AbstractMinimiser):
    """Solve H p = -∇L roughly, by conjugate gradients that stop at negative curvature.

    Attributes:
        preconditioner: A preconditioner, its name in the paper's tables, or None.
        multiplier_update: When μ0 follows φ. `"inner"`: in every product with the Hessian,
            which projects it on the sphere's tangent. `"outer"`: once for each Newton step, so
            that H = δ²E/δφ² - 2μ0. `"adaptive"`: outer above a residual norm of 0.01, then inner.
        forcing: The inner loop stops at min(`forcing`, √residual norm) of its first residual.
        max_inner: The limit on inner iterations in one Newton step.
        search: The line search: `Wolfe`, or any other `optimistix.AbstractSearch`.
        tighten: With False the inner loop always stops at `forcing`. √0.1 gives the paper's counts.
    """

    preconditioner: AbstractPreconditioner = eqx.field(default="L0+J0", converter=as_preconditioner)
    multiplier_update: str = eqx.field(default="inner", static=True)
    forcing: Real = number(0.1, low=0, high=1)
    max_inner: int = eqx.field(default=200, static=True)
    search: Search = eqx.field(default_factory=make_wolfe)
    tighten: bool = eqx.field(default=True, static=True, metadata={"may_change": True})
    needs_hessian: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_choice("multiplier_update", self.multiplier_update, ("inner", "outer", "adaptive"))
        require_count("max_inner", self.max_inner)

    def direction(self, problem: Problem, local: Neighbourhood, memory: None) -> Direction:
        point, hessian = local.point, local.hessian
        assert hessian is not None
        inner = {"inner": True, "outer": False, "adaptive": point.residual_norm < _NEAR}

        def constrain(vector: Field) -> Field:
            tangent = sphere.project(problem, point.phi, vector)
            return jnp.where(inner[self.multiplier_update], tangent, vector)

        def precondition(vector: Field) -> tuple[Field, Real]:
            result, ffts = local.precondition(vector)
            return constrain(result), ffts

        found = conjugate_gradient(
            lambda v: constrain(hessian(v) - 2 * point.chemical_potential * v),
            -point.gradient,
            precondition,
            rtol=jnp.minimum(self.forcing, jnp.sqrt(point.residual_norm) if self.tighten else 1),
            max_steps=self.max_inner,
        )
        each = with_fft_count(lambda h, v: h(v), problem.grid.size, hessian, point.phi)[1]
        return Direction(found.value, None, found.cost + each * found.num_steps, found.num_steps)

    def workspace(self) -> float:
        return 50
