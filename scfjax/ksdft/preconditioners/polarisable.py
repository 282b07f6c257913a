"""A preconditioner that screens with the computed bands, and learns what they leave out.

A potential u drives out the electrons χu. χ is the `Susceptibility` of the last evaluation's bands,
plus a model of the `HigherBands`. The Coulomb kernel v screens a residual by S = (1 + χv)⁻¹, and
the kernel f of `Exchange` enters to first order: the step is (1 - c Sχf) S times the residual.
Unlike the exact inverse, that never turns an unstable direction, such as a magnet's, into a stable
one. docs/methods/response.md has the equations.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ...core.algebra import cast, sqrt, tree
from ...core.checks import require_instance
from ...core.devices import on_every
from ...core.scalars import Real, bound, number
from ...mixers import AbstractPreconditioner
from ...planewave import Grid
from ...planewave.grid import Field, Spectrum
from ...planewave.grid.screening import solve_screened_poisson, symmetric_solve
from ..bands.output import Bands
from ..learned import Network
from ..problem import Problem
from ..response.perturbation import lift_degeneracy
from .dielectric import bands_of
from .half_grid import HalfGrid
from .local_response import Exchange, HigherBands, local_factors
from .susceptibility import BySpin, Susceptibility, orbitals_on_grid

_DENSITY = 0.1  # electrons/bohr³, at which a² is the `polarisability`
_LOOSER = 4.0  # the tolerance of the exchange term's solve, over that of the first one


class Response(eqx.Module):
    """What `Polarisable` has learned, in atomic units. `training/solids.py` fits the network.

    Attributes:
        polarisability: Of the higher bands at a density of 0.1, before the network's factors.
        power: Of the density, in that.
        bound_wavevector: Below it the higher bands screen as a dielectric.
        soft_wavevector: Above it their response fades.
        spin_gain: The share by which the magnetisation steps further.
        exchange_gain: c, which exceeds 1 to stand for the higher orders.
        network: It gives the factors at each point, and those on the two wavevectors. Default:
            `Network.stored("response")`, which `scfjax.tune` trains only if it is given here.
    """

    polarisability: Real = number(0.14, low=0, closed=True)
    power: Real = number(0.83, low=0, closed=True)
    bound_wavevector: Real = number(0.67, low=0)
    soft_wavevector: Real = number(2.11, low=0)
    spin_gain: Real = number(0.0, low=0, closed=True)
    exchange_gain: Real = number(1.2, low=0, closed=True)
    network: Network | None = None

    def local_parts(self, grid: Grid, bands: Susceptibility) -> tuple[HigherBands, Exchange]:
        """In the single precision of the bands."""
        network = self.network or Network.stored("response")
        own, network, grid = cast((self, network, grid), bands.densities.dtype)
        densities = len(bands.densities) * bands.densities
        factors, b, spin = jax.vmap(local_factors, (None, None, 0))(network, grid, densities)
        squares = own.polarisability * (densities[:, :1] / _DENSITY + 1e-4) ** own.power
        reach, fade, (long, short) = jnp.split(network.widths * grid.q_squared, [3, 6])
        reach = jnp.exp(-reach / own.bound_wavevector**2)
        fade = 1 / (1 + fade / own.soft_wavevector**2)
        filters = jnp.stack([1 / (1 + long), short / (1 + short)])
        higher = HigherBands(grid, factors * sqrt(squares), reach, fade)
        return higher, Exchange(grid, b, filters, spin.mean(0))

    def step(self, half: HalfGrid, bands: Susceptibility, residual: BySpin) -> BySpin:
        grid, v = half.coarse, half.inside * half.coarse.coulomb
        higher, exchange = self.local_parts(grid, bands)
        uniform = jnp.mean(bands.states.sum(0)) + higher.uniform
        # The step is smaller than the residual by about vχ, so the tolerance must be too.
        rtol = 0.1 / (11 + jnp.max(v * uniform))

        def chi(u: Spectrum) -> Spectrum:
            return half.symmetrise(grid.fft(bands(grid.ifft(u))) + higher(u))

        def screen(source: Spectrum, rtol: Real) -> Spectrum:
            def potential_of(charge: Field) -> Field:
                system = sqrt(v), lambda u: chi(u).sum(0, keepdims=True), uniform
                return grid.ifft(solve_screened_poisson(grid, *system, grid.fft(charge), rtol)[0])

            u = symmetric_solve(potential_of, grid.ifft(source.sum(0, keepdims=True)))
            # u is symmetric already, but in reverse mode the solve must get a symmetric source too.
            return source - chi(half.symmetrise(grid.fft(u)))

        def next_term(term: Spectrum, is_first: Any) -> tuple[Spectrum, Spectrum]:
            source = jax.lax.cond(
                is_first, lambda x: x, lambda x: -chi(half.symmetrise(exchange(x))), term
            )
            term = screen(source, rtol * jnp.where(is_first, 1, _LOOSER))
            return term, term

        # As a loop, the two terms share one program.
        waves = half.symmetrise(half.long_waves(residual))
        screened, enhanced = jax.lax.scan(next_term, waves, jnp.array([True, False]))[1]
        change = screened + self.exchange_gain * enhanced - waves
        # Single precision must not change the charge, nor a fixed moment.
        net = change[:, :1, :1, :1]
        change = jnp.where(grid.q_squared > 0, change, 0 if bands.fixed else net - net.mean())
        step = residual + half.without_ringing(change, bands.densities[:, 0])
        return step + self.spin_gain * (step - step.mean(0))


class Polarisable(AbstractPreconditioner):
    """For anything: screen as the computed bands do, with a learned model of the higher ones.

    Args:
        problem: The one whose map is mixed. Only needed outside `ksdft.solve`, which sets its own.
        response: Another than the learned one.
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
        half, chi = susceptibility_of(problem, bands)
        by_spin = residual.reshape(-1, *half.fine.shape)
        return self.response.step(half, chi, by_spin).reshape(residual.shape)


def susceptibility_of(problem: Problem, bands: Bands) -> tuple[HalfGrid, Susceptibility]:
    half = HalfGrid(problem.system.grid, problem.symmetry and problem.symmetry.stars)
    levels = lift_degeneracy(bands.eigenvalues) - bands.fermi_level.reshape(-1, 1, 1)
    return half, Susceptibility(
        half.coarse,
        orbitals_on_grid(problem.basis, bands.orbitals, half.coarse),
        on_every(problem.basis.devices, levels),
        problem.basis.band_weights(levels),
        problem.temperature,
        fixed=bands.fermi_level.ndim > 0,
        devices=problem.basis.devices,
        level_shift=bands.level_shift,
    )
