"""A preconditioner that screens with the computed bands, and learns what they leave out.

A potential u induces the charge -χu, with χ = χ_b + g·A(r)g. χ_b is the `Susceptibility` of the
last evaluation's bands. The second term stands for all higher bands: g is the vector
q/√(q² + q_b²), and A is a power of the density. Exchange offsets the repulsion at short range, so
the Coulomb kernel is softened to v = 4π/(q² + q⁴/q_s²). The step is (1 + χv)⁻¹ times the residual,
and each spin takes its own share of the screening. Exchange also amplifies the magnetisation's
residual, so that gets a longer step.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ...core.algebra import sqrt, tree
from ...core.checks import require_instance
from ...core.devices import on_every
from ...core.scalars import Real, bound, number
from ...mixers import AbstractPreconditioner
from ...planewave.grid import Field, Spectrum, scale
from ...planewave.grid.screening import solve_screened_poisson, symmetric_solve
from ..problem import Problem
from ..response.perturbation import lift_degeneracy
from .dielectric import bands_of
from .half_grid import HalfGrid
from .susceptibility import BySpin, Susceptibility, orbitals_on_grid

_DENSITY = 0.1  # electrons/bohr³, at which A is the `polarisability`


class Response(eqx.Module):
    """The numbers of `Polarisable`, in atomic units. `examples/learn_preconditioner.py` makes them.

    Attributes:
        polarisability: A at a density of 0.1.
        power: Of the density, in A.
        bound_wavevector: q_b, below which the higher bands screen as a dielectric.
        soft_wavevector: q_s.
        spin_gain: The share by which the magnetisation steps further.
    """

    polarisability: Real = number(0.14, low=0, closed=True)
    power: Real = number(0.83, low=0, closed=True)
    bound_wavevector: Real = number(0.67, low=0)
    soft_wavevector: Real = number(2.11, low=0)
    spin_gain: Real = number(0.43, low=0, closed=True)

    def step(self, half: HalfGrid, bands: Susceptibility, residual: BySpin) -> BySpin:
        grid = half.coarse
        bound = (
            self.polarisability
            * (jnp.maximum(bands.density.sum(0), 1e-12) / _DENSITY) ** self.power
        )
        g = grid.wavevectors / jnp.sqrt(grid.q_squared + self.bound_wavevector**2)

        def chi(u: Spectrum) -> Spectrum:
            # As a divergence, the second term moves no charge into a vacuum.
            polarised = -1j * scale(g, grid.fft(bound * grid.ifft(1j * scale(g, u)))).sum(0)
            return grid.fft(bands(grid.ifft(u))) + polarised / len(residual)

        v = half.inside * grid.coulomb / (1 + grid.q_squared / self.soft_wavevector**2)
        uniform = jnp.mean(bands.states.sum(0)) + jnp.sum(g**2, 0) * jnp.mean(bound)
        # The step is smaller than the residual by about vχ, so the tolerance must be too.
        rtol = 0.1 / (11 + jnp.max(v * uniform))

        def total_chi(u: Spectrum) -> Spectrum:
            return half.symmetrise(chi(u[0]).sum(0)[None])

        def potential_of(charge: Field) -> Field:
            u, _ = solve_screened_poisson(grid, sqrt(v), total_chi, uniform, grid.fft(charge), rtol)
            return grid.ifft(u)

        charge = half.symmetrise(half.long_waves(residual.sum(0, keepdims=True)))
        u = grid.fft(symmetric_solve(potential_of, grid.ifft(charge)))
        # u is symmetric already, but in reverse mode the solve must get a symmetric source too.
        screening = half.symmetrise(chi(half.symmetrise(u)[0]))
        # Single precision must not change the charge, nor a fixed moment.
        net = screening[:, :1, :1, :1]
        screening = jnp.where(grid.q_squared > 0, screening, 0 if bands.fixed else net - net.mean())
        step = residual - half.on_fine_grid(screening)
        return step + self.spin_gain * (step - step.mean(0))


class Polarisable(AbstractPreconditioner):
    """For anything: screen as the computed bands do, with a learned model of the higher ones.

    Args:
        problem: The one whose map is mixed. Only needed outside `ksdft.solve`, which sets its own.
        response: Other numbers than the learned ones.
    """

    response: Response
    problem: Problem = bound()

    def __init__(self, problem: Problem | None = None, response: Response | None = None) -> None:
        if problem is not None:
            require_instance("problem", problem, Problem, "ksdft.Problem(system)")
            self.problem = problem
        self.response = Response() if response is None else response

    def for_problem(self, problem: Problem) -> "Polarisable":
        return tree.replace(self, problem=problem)

    def __call__(self, residual: Field, aux: Any) -> Field:
        problem, bands = self.problem, bands_of(aux, "Polarisable")
        if problem is None:
            raise ValueError("Outside `ksdft.solve`, `Polarisable` needs the map's problem.")
        problem.require_own(bands.orbitals, "`Polarisable` needs the map's problem. The orbitals")
        half = HalfGrid(problem.system.grid, problem.symmetry and problem.symmetry.stars)
        levels = lift_degeneracy(bands.eigenvalues) - bands.fermi_level.reshape(-1, 1, 1)
        chi = Susceptibility(
            half.coarse,
            orbitals_on_grid(problem.basis, bands.orbitals, half.coarse),
            on_every(problem.basis.devices, levels),
            problem.basis.band_weights(levels),
            problem.temperature,
            fixed=bands.fermi_level.ndim > 0,
            devices=problem.basis.devices,
        )
        by_spin = residual.reshape(-1, *half.fine.shape)
        return self.response.step(half, chi, by_spin).reshape(residual.shape)
