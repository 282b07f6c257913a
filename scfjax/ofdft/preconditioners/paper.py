"""The preconditioners of Hung, Huang and Carter (2012), section 5.

Each models the Hessian M of the Lagrangian in φ, and applies M⁻¹. The paper's Eq. 5.15 lacks a
factor 2, so its Hartree terms are half the true ones. Here `hartree=1` is the true Hessian's
16πρ0/q², and `hartree=0.5` the paper's.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ...core.algebra import cast, divide
from ...core.checks import require_choice, require_range
from ...core.krylov import conjugate_gradient
from ...core.scalars import Real, Scalar, number
from ...planewave import Density
from ...planewave.grid import Field, Kernel
from ...planewave.grid.fft_count import with_fft_count
from ...planewave.lindhard import THOMAS_FERMI, inverse_response
from ..functional import Problem
from ..kinetic import WGC99, TFvW
from ..sphere import Point
from .base import AbstractPreconditioner, AbstractReciprocal, Inverse, convolution, uniform_hartree


class Identity(AbstractPreconditioner):
    """No preconditioner."""

    to_scale: ClassVar[bool] = False

    def at(self, problem: Problem, point: Point, prepared: None) -> tuple[Inverse, Real]:
        return lambda vector: (vector, 0.0), 0.0


class ThomasFermi(AbstractPreconditioner):
    """TF (Eq. 5.10): M = (70/9) c_TF φ^(4/3). It is no better than none."""

    to_scale: ClassVar[bool] = False

    def at(self, problem: Problem, point: Point, prepared: None) -> tuple[Inverse, Real]:
        diagonal = 70 / 9 * THOMAS_FERMI * (point.phi**2 + 1e-20) ** (2 / 3)
        return lambda vector: (vector / diagonal, 0.0), 0.0


class VonWeizsacker(AbstractReciprocal):
    """vW, vW+J0, TF0vW and TF0vW+J0 (Eqs. 5.11 and 5.19 to 5.21).

    M = q² + `thomas_fermi` (70/9) c_TF ρ0^(2/3) + `hartree` 16πρ0/q², with ρ0 the mean density.
    """

    thomas_fermi: Real = number(0.0, low=0, closed=True)
    hartree: Real = number(0.0, low=0, closed=True)

    def diagonal(self, problem: Problem) -> Kernel:
        uniform = self.thomas_fermi * 70 / 9 * THOMAS_FERMI * problem.mean_density ** (2 / 3)
        return problem.grid.q_squared + uniform + self.hartree * uniform_hartree(problem)


class Lindhard(AbstractReciprocal):
    """L0, L0+J0, L and L+J (Eqs. 5.25 to 5.28): M = 4φ (-1/χ(q) + `hartree` 4π/q²) φ.

    Attributes:
        hartree: The weight of the Hartree term.
        uniform: Take φ = √ρ0, as in L0 and L0+J0, rather than the current φ.
    """

    hartree: Real = number(1.0, low=0, closed=True)
    uniform: bool = eqx.field(default=True, static=True)

    def diagonal(self, problem: Problem) -> Kernel:
        rho = problem.mean_density
        return 4 * rho * inverse_response(problem.grid.q, rho) + self.hartree * uniform_hartree(
            problem
        )

    def at(self, problem: Problem, point: Point, prepared: Kernel) -> tuple[Inverse, Real]:
        convolve = convolution(problem, prepared)
        if self.uniform:
            return convolve, 0.0
        weight = divide(jnp.sqrt(problem.electrons / problem.grid.volume), point.phi)

        def inverse(vector: Field) -> tuple[Field, Real]:
            result, ffts = convolve(weight * vector)
            return weight * result, ffts

        return inverse, 0.0


class Iterative(AbstractPreconditioner):
    """The Hessian of a few terms, inverted roughly by its own conjugate gradients (section 5.2).

    The loop ends at a tenth of the first residual, when its square changes by less than a
    tenth, or at a curvature that is not positive. These are for study: they cost more than the
    analytic ones.

    Attributes:
        kinetic: `"TFvW"`, `"WGC"` or None. `"WGC"` takes the problem's WGC99 if it has one.
        hartree: The weight of the Hartree term; 0 leaves it out.
    """

    kinetic: str | None = eqx.field(default="TFvW", static=True)
    hartree: float = eqx.field(default=0.0, static=True)

    def __check_init__(self) -> None:
        require_choice("kinetic", self.kinetic, ("TFvW", "WGC", None))
        require_range("hartree", self.hartree, closed=self.kinetic is not None)

    def prepare(self, problem: Problem) -> Any:
        if self.kinetic is None:
            return None
        if self.kinetic == "WGC" and isinstance(problem.terms["kinetic"], WGC99):
            return problem.terms["kinetic"], problem.prepared["kinetic"]
        term = cast(TFvW() if self.kinetic == "TFvW" else WGC99(), problem.grid.dtype)
        return term, term.prepare(problem.system)

    def at(self, problem: Problem, point: Point, prepared: Any) -> tuple[Inverse, Real]:
        grid = problem.grid

        def energy(phi: Field) -> Scalar:
            density = Density(grid, phi * phi, phi)
            value = 0.0 if prepared is None else prepared[0].energy(density, prepared[1])
            if self.hartree:
                value += self.hartree * grid.quadratic_form({(0, 0): grid.coulomb}, density.rho)
            return value / grid.volume_element

        hessian, setup = with_fft_count(
            lambda phi: jax.linearize(jax.grad(energy), phi)[1], grid.size, point.phi
        )
        each = with_fft_count(lambda h, v: h(v), grid.size, hessian, point.phi)[1]

        def inverse(vector: Field) -> tuple[Field, Real]:
            found = conjugate_gradient(
                hessian, vector, lambda r: (r, 0.0), rtol=0.1, max_steps=200, least_change=0.05
            )
            return found.value, each * found.num_steps

        return inverse, setup


def from_name(name: str, hartree: float = 1.0) -> AbstractPreconditioner:
    """A preconditioner by its name in the paper's tables; `NAMES` lists them.

    `hartree=0.5` gives the Hartree terms as printed.
    """
    require_choice("preconditioner", name, NAMES)
    base, _, coulomb = name.removesuffix(" (CG)").partition("+")
    weight = hartree if coulomb else 0.0
    if name.endswith("(CG)"):
        return Iterative(None, hartree) if base == "J" else Iterative(base, weight)
    if base.startswith("L"):
        return Lindhard(weight, uniform=base == "L0")
    if base.endswith("vW"):
        return VonWeizsacker(float(base == "TF0vW"), weight)
    return ThomasFermi() if base == "TF" else Identity()


NAMES = (
    *("None", "TF", "vW", "vW+J0", "TF0vW", "TF0vW+J0", "L", "L+J", "L0", "L0+J0"),
    *("TFvW (CG)", "WGC (CG)", "J (CG)", "TFvW+J (CG)", "WGC+J (CG)"),
)


def as_preconditioner(value: AbstractPreconditioner | str | None) -> AbstractPreconditioner:
    if isinstance(value, AbstractPreconditioner):
        return value
    return from_name("None" if value is None else value)
