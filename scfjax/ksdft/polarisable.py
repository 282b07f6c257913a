"""A preconditioner with free and bound electrons and a spin channel, whose numbers are learned.

A potential u induces the charge -χu, with χ = D(r) + g·A(r)g. D is the density of states at
the Fermi level, as in Herbst and Levitt (2021). The second term polarises the bound electrons:
g = q/√(q² + q_b²), and A is a power of the density. Electrons feel u averaged over their orbitals,
so the Coulomb kernel is softened to v = 4π/q²(1 + q²/q_s²). The charge's step is (1 + χv)⁻¹ times
its residual. Each spin screens with its own share of D, so that in a ferromagnet the sloshing
charge takes its moment with it. Exchange amplifies what is left of the magnetisation's residual,
so its long waves get a longer step.
"""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import tree
from ..core.checks import require_range
from ..core.krylov import conjugate_gradient
from ..core.scalars import Real, number
from ..mixers import AbstractPreconditioner
from ..planewave import Grid
from ..planewave.grid import Field, Spectrum, scale
from ..planewave.screening import Screening, displaced
from .orbitals import joined, split
from .preconditioners import screening_of, states_of

if TYPE_CHECKING:
    from .problem import Problem

BySpin = Float[Array, "spins nx ny nz"]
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
        states: D over the map's local density of states, where that is low.
        most_states: The local density of states at which that ratio has halved. In a d shell it
            is high, and electrons that stay on their atom screen less than it suggests.
    """

    polarisability: Real = number(0.24)
    power: Real = number(0.97)
    bound_wavevector: Real = number(0.83)
    soft_wavevector: Real = number(1.01)
    spin_gain: Real = number(0.64)
    spin_wavevector: Real = number(7.84)
    states: Real = number(1.03)
    most_states: Real = number(1.19)

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            require_range(name, value)

    def step(
        self, screening: Screening, states: BySpin, density: Field, residual: BySpin, fixed: bool
    ) -> BySpin:
        """With a `fixed` magnetisation, each spin has a Fermi level of its own."""
        grid, total = screening.fine, jnp.maximum(states.sum(0), 0)
        free = self.states * states / (1 + total / self.most_states)
        bound = self.polarisability * (jnp.maximum(density, 1e-12) / _DENSITY) ** self.power
        u = self._potential(screening, free.sum(0), bound, residual.sum(0))
        step = residual - grid.ifft(self._polarised(grid, bound, grid.fft(u))) / len(residual)
        step -= jax.vmap(displaced, (0, None))(free, u) if fixed else displaced(free, u)
        if len(step) == 1:
            return step
        gain = self.spin_gain / (1 + grid.q_squared / self.spin_wavevector**2)
        further = grid.convolve(gain / 2, step[0] - step[1])
        return step + jnp.stack([further, -further])

    def _polarised(self, grid: Grid, bound: Field, u: Spectrum) -> Spectrum:
        """g·Ag u. As a divergence, it moves no charge into a vacuum."""
        parts = grid.wavevectors / jnp.sqrt(grid.q_squared + self.bound_wavevector**2)
        return tree.total(
            [-1j * scale(g, grid.fft(bound * grid.ifft(1j * scale(g, u)))) for g in parts]
        )

    def _potential(self, screening: Screening, free: Field, bound: Field, charge: Field) -> Field:
        """The u with (1/v + χ) u = `charge` in the long waves, through the spectrum of u/√v."""
        coarse, (free, bound) = screening.coarse, map(screening.restrict, (free, bound))
        root = screening.root / jnp.sqrt(1 + coarse.q_squared / self.soft_wavevector**2)
        g2 = coarse.q_squared / (coarse.q_squared + self.bound_wavevector**2)
        weight = jnp.sqrt(coarse.multiplicity)
        uniform = 1 / (1 + root**2 * (jnp.mean(free) + g2 * jnp.mean(bound)))
        options: Any = {"rtol": screening.tolerance(free), "max_steps": _MAX_STEPS}

        def operator(x: Array) -> Array:
            u = scale(root / weight, joined(x))
            induced = coarse.fft(free * coarse.ifft(u)) + self._polarised(coarse, bound, u)
            return x + split(scale(root * weight, induced))

        def solve(operator: Any, rhs: Array) -> Array:
            return conjugate_gradient(
                operator, rhs, lambda r: (uniform[..., None, :] * r, 0.0), **options
            ).value

        source = split(scale(root * weight, screening.long_waves(charge)))
        found = jax.lax.custom_linear_solve(operator, source, solve, symmetric=True)
        return screening.on_fine_grid(scale(root / weight, joined(found)))


class Polarisable(AbstractPreconditioner):
    """For anything: `LDOS`, with the polarisation of bound electrons and a spin channel.

    Args:
        problem: The bound electrons are those of its start.
        response: Other numbers than the learned ones.
    """

    screening: Screening
    density: Field
    response: Response

    def __init__(self, problem: "Problem", response: Response | None = None) -> None:
        density, self.screening = problem.y0, screening_of(problem.system)
        self.density = density if density.ndim == 3 else density.sum(0)
        self.response = Response() if response is None else response

    def __call__(self, residual: Field, aux: Any) -> Field:
        total, step = states_of(aux, "Polarisable"), self.response.step
        if residual.ndim == 3:
            return step(self.screening, total[None], self.density, residual[None], False)[0]
        states = jnp.stack([total + aux.spin_ldos, total - aux.spin_ldos]) / 2
        return step(self.screening, states, self.density, residual, aux.fermi_level.ndim > 0)
