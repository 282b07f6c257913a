"""One evaluation of the Kohn-Sham map ρ → F(ρ) (Marks and Luke 2008, Eqs. I.1 and I.2)."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..core.algebra import epsilon, fermi, tree
from ..core.devices import on_every
from ..core.scalars import Scalar
from ..planewave import Density, Ions
from ..planewave.density import require_scalar_energy
from ..planewave.grid import Field
from .bands.eigensolver import SPARE_BANDS
from .bands.occupations import Conditions
from .basis.kpoint_loops import spread
from .basis.orbitals import Levels, joined, split
from .hamiltonian.projectors import Projectors
from .response.density import fill
from .response.perturbation import for_users

if TYPE_CHECKING:
    from .problem import Problem


class Bands(eqx.Module):
    """What one evaluation of the map finds besides the density, in atomic units.

    Attributes:
        free_energy: The Harris-Foulkes free energy, which is stationary at the fixed point.
        fermi_level: One number, or one for each spin at a fixed magnetisation.
        eigenvalues: By spin, k-point and band.
        occupations: Likewise, from 0 to 1.
        ldos: The local density of states at the Fermi level.
        orbitals: Plane-wave coefficients, from which the next evaluation starts.
        change: The 2-norm of F(ρ) - ρ, which sets the next evaluation's accuracy.
        eigensolver_error: The largest norm of Hψ - εψ, times the band's occupation.
    """

    free_energy: Scalar
    fermi_level: Array
    eigenvalues: Levels
    occupations: Levels
    ldos: Field
    orbitals: Complex[Array, "spins k bands waves"]
    change: Scalar
    eigensolver_error: Scalar

    @property
    def metrics(self) -> dict[str, Scalar]:
        return {"energy": self.free_energy}


class Prepared(eqx.Module):
    """A problem with its ions and projectors: the map in residual form, with a warm start."""

    problem: "Problem"
    ions: Ions
    projectors: Projectors | None

    def blank(self, orbitals: Array, change: Any) -> Bands:
        """Bands to start from."""
        system = self.problem.system
        zero, levels = jnp.zeros((), system.dtype), jnp.zeros(orbitals.shape[:3], system.dtype)
        mu = zero if system.magnetisation is None else jnp.zeros(2, system.dtype)
        ldos = jnp.zeros(system.shape, system.dtype)
        return self._placed(Bands(zero, mu, levels, levels, ldos, orbitals, zero + change, zero))

    def __call__(self, density: Field, previous: Bands) -> tuple[Field, Bands]:
        """With the derivatives of all the `Bands`, of which the methods below have only some."""
        residual, bands = self.accurately(density, previous)
        return residual, for_users(self, density, bands)

    def accurately(self, density: Field, previous: Bands) -> tuple[Field, Bands]:
        """With every band accurate, as a derivative needs them."""
        tol = jnp.clip(1e-4 * previous.change, least_tolerance(density), 1e-4)
        slack = jnp.ones_like(previous.eigenvalues).at[..., -SPARE_BANDS:].set(tol**-0.5)
        return self.within(tol, slack, density, previous)

    def within(
        self, tol: Scalar, slack: Levels, density: Field, previous: Bands
    ) -> tuple[Field, Bands]:
        """With each band to an error of `tol` times its `slack`."""
        problem, grid = self.problem, self.problem.system.grid
        expected = grid.shape if problem.num_spins == 1 else (2, *grid.shape)
        if density.shape != expected:
            raise ValueError(f"The density has shape {density.shape}; it must be {expected}.")
        energy, gradient = self._interaction_and_gradient(density)
        slack = on_every(problem.basis.devices, slack)  # or the levels behind it would be spread
        start = tree.stop_gradient((split(previous.orbitals), tol, slack))
        given = self._conditions(gradient)
        centre = None if problem.symmetry is None else problem.symmetry.centre
        ensemble, details = fill(given, problem.basis, centre, *start)
        output = problem.symmetric(ensemble.charges).reshape(expected) / grid.volume_element
        free_energy = ensemble.free_energy - tree.dot(gradient, density) + energy + self.ions.energy
        mu = ensemble.fermi_levels[:, None, None]
        bands = Bands(
            jnp.where(self.ions.valid, free_energy, jnp.nan),
            ensemble.fermi_levels.reshape(previous.fermi_level.shape),
            ensemble.levels,
            fermi.occupations(ensemble.levels, mu, given.temperature),
            problem.symmetric(details.states / grid.volume_element),
            joined(details.orbitals),
            tree.norm(output - density),
            jnp.max(details.errors * details.occupations),
        )
        return output - density, self._placed(bands)

    def conditions(self, density: Field) -> Conditions:
        """Those of the bands that `density` gives."""
        return self._conditions(self._interaction_and_gradient(density)[1])

    def _placed(self, bands: Bands) -> Bands:
        """Always alike on the devices, since each other placement compiles the steps anew."""
        devices = self.problem.basis.devices
        rest = on_every(devices, tree.replace(bands, orbitals=None))
        return tree.replace(rest, orbitals=spread(devices, bands.orbitals))

    def _interaction_and_gradient(self, density: Field) -> tuple[Scalar, Field]:
        return jax.value_and_grad(self._interaction)(density.astype(self.problem.system.dtype))

    def _interaction(self, rho: Field) -> Scalar:
        grid = self.problem.system.grid
        total = Density(grid, rho)
        require_scalar_energy("`xc`", xc := self.problem.xc(total.with_core(self.ions.core)))
        return grid.quadratic_form({(0, 0): grid.coulomb}, total.rho) + xc

    def _conditions(self, gradient: Field) -> Conditions:
        problem, system = self.problem, self.problem.system
        potential = gradient / system.grid.volume_element + self.ions.potential
        electrons: Float[Array, " levels"] = jnp.asarray(system.num_electrons, system.dtype)[None]
        if system.magnetisation is not None:
            electrons = (electrons + jnp.array([1, -1]) * system.magnetisation) / 2
        potential = problem.symmetric(potential.reshape(-1, *system.shape))
        kinetic = problem.basis.kinetic(system.grid)
        return Conditions(potential, kinetic, self.projectors, electrons, problem.temperature)  # pyright: ignore[reportArgumentType]


def least_tolerance(like: Array) -> float:
    """For the eigensolver."""
    return epsilon(like) ** 0.7
