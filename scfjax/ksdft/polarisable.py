"""A preconditioner with free and bound electrons and a spin channel, whose numbers are learned.

A potential u induces the charge -χu, with χ = D(r) + g(q) A(r) g(q). D is the density of states at
the Fermi level, as in Herbst and Levitt (2021). The second term polarises the bound electrons:
g² = q²/(q² + q_b²), and A is a power of the density. Electrons feel u averaged over their orbitals,
so the Coulomb kernel is softened to v = 4π/q²(1 + q²/q_s²). The charge's step is (1 + χv)⁻¹ times
its residual. Exchange amplifies a change of the magnetisation, so its long waves get a longer step.
"""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.algebra import divide, epsilon
from ..core.checks import require_range
from ..core.krylov import conjugate_gradient
from ..core.scalars import Real, number
from ..mixers import AbstractPreconditioner
from ..planewave import Grid, System
from ..planewave.grid import Field, Kernel, scale
from ..planewave.screening import Screening
from .orbitals import joined, split
from .preconditioners import states_of

if TYPE_CHECKING:
    from .problem import Problem

_DENSITY = 0.1  # electrons/bohr³, at which A is the `polarisability`
_MAX_STEPS = 200


class Response(eqx.Module):
    """The numbers of `Polarisable`, in atomic units. `examples/learn_preconditioner.py` makes them.

    Attributes:
        polarisability: A at a density of 0.1.
        power: Of the density, in A.
        bound_wavevector: q_b, below which bound electrons screen as a dielectric.
        soft_wavevector: q_s.
        spin_gain: The share by which long waves of the magnetisation step further.
        spin_wavevector: Where half of that gain is left.
    """

    polarisability: Real = number(0.16)
    power: Real = number(0.7)
    bound_wavevector: Real = number(1.02)
    soft_wavevector: Real = number(1.12)
    spin_gain: Real = number(0.66)
    spin_wavevector: Real = number(5.03)

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            require_range(name, value)

    def step(self, screening: Screening, states: Field, density: Field, residual: Field) -> Field:
        """For a residual that has the charge, and then any magnetisation, along its first axis."""
        grid = screening.fine
        bound = self.polarisability * (jnp.maximum(density, 1e-12) / _DENSITY) ** self.power
        gain = 1 + self.spin_gain / (1 + grid.q_squared / self.spin_wavevector**2)
        potential, root = self._potential(screening, states, bound, residual[0]), self._g(grid)
        # The Fermi level shifts so that the total charge stays as it is.
        free = states * (potential - divide(jnp.sum(states * potential), jnp.sum(states)))
        charge = residual[0] - free - grid.convolve(root, bound * grid.convolve(root, potential))
        return jnp.stack([charge, *(grid.convolve(gain, spin) for spin in residual[1:])])

    def _g(self, grid: Grid) -> Kernel:
        return jax.lax.stop_gradient(grid.q) / jnp.sqrt(grid.q_squared + self.bound_wavevector**2)

    def _potential(self, screening: Screening, states: Field, bound: Field, charge: Field) -> Field:
        """The u with (1/v + χ) u = `charge` in the long waves, through the spectrum of u/√v."""
        coarse, free, bound = (
            screening.coarse,
            screening.restrict(states),
            screening.restrict(bound),
        )
        root = screening.root / jnp.sqrt(1 + coarse.q_squared / self.soft_wavevector**2)
        g, weight = self._g(coarse), jnp.sqrt(coarse.multiplicity)
        uniform = 1 / (1 + root**2 * (jnp.mean(free) + g**2 * jnp.mean(bound)))
        rtol = jnp.maximum(0.1 / (100 + screening.stiffness(free)), 10 * epsilon(free))

        def operator(x: Array) -> Array:
            u = scale(root / weight, joined(x))
            induced = coarse.fft(free * coarse.ifft(u))
            induced += scale(g, coarse.fft(bound * coarse.ifft(scale(g, u))))
            return x + split(scale(root * weight, induced))

        def solve(operator: Any, rhs: Array) -> Array:
            options = {"rtol": rtol, "max_steps": _MAX_STEPS}
            return conjugate_gradient(
                operator, rhs, lambda r: (uniform[..., None, :] * r, 0.0), **options
            ).value

        source = split(scale(root * weight, screening.long_waves(charge)))
        found = jax.lax.custom_linear_solve(operator, source, solve, symmetric=True)
        return screening.on_fine_grid(scale(root / weight, joined(found)))


class Polarisable(AbstractPreconditioner):
    """For anything: `LDOS`, with the polarisation of bound electrons and a longer step in the spin.

    Args:
        problem: The bound electrons are those of its start.
        response: Other numbers than the learned ones.
    """

    screening: Screening
    density: Field
    response: Response

    def __init__(self, problem: "Problem", response: Response | None = None) -> None:
        density, self.screening = problem.y0, _screening(problem.system)
        self.density = density if density.ndim == 3 else density.sum(0)
        self.response = Response() if response is None else response

    def __call__(self, residual: Field, aux: Any) -> Field:
        given = self.screening, states_of(aux, "Polarisable"), self.density
        if residual.ndim == 3:
            return self.response.step(*given, residual[None])[0]
        charge, spin = self.response.step(*given, _sum_and_difference(residual))
        return _sum_and_difference((charge, spin)) / 2


@eqx.filter_jit
def _screening(system: System) -> Screening:
    return Screening(system.grid, coarsening=3)


def _sum_and_difference(pair: Any) -> Field:
    return jnp.stack([pair[0] + pair[1], pair[0] - pair[1]])
