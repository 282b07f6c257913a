"""What a `Solution` computes when it is asked: the energy's terms, τ and the potential.

The bands enter through their density matrix P = Σ |χ><ψ|, whose linear response is known even where
levels are degenerate. So these have first derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import tree
from ...core.derivatives import flat_where_nonfinite, known_value
from ...core.loop import solver_jit
from ...core.scalars import Scalar
from ...planewave.grid import Field
from ..bands.output import Bands
from ..basis.orbitals import Orbitals
from ..cycle import accurate_cycle
from ..density import Ensemble, pair_density
from ..hamiltonian.operator import Hamiltonians
from ..model import Setup
from ..potential import effective_potential, interaction_energies
from ..problem import Problem
from ..response.ensemble import with_linear_response
from .derivatives import occupied_ensemble, unfold_bands

T = TypeVar("T")


class _Electrons(NamedTuple):
    """Those that an input `density` gives."""

    setup: Setup
    density: Field
    h: Hamiltonians
    orbitals: Orbitals
    ensemble: Ensemble

    @classmethod
    def of(cls, setup: Setup, density: Field, bands: Bands) -> "_Electrons":
        model, h = setup.model, setup.hamiltonians(effective_potential(setup, density)[0])
        ensemble, orbitals = occupied_ensemble(model, h, bands)
        return cls(setup, density, h, orbitals, with_linear_response(ensemble, model, h, orbitals))

    def per_volume(self, by_point: Field) -> Field:
        """A sum over the irreducible k-points for each spin, in the form of the density."""
        model = self.setup.model
        field = model.symmetrise(by_point) / model.system.grid.volume_element
        return field.reshape(self.density.shape)


def energy_terms(problem: Problem, density: Field, bands: Bands) -> dict[str, Scalar]:
    return _observe(_terms, problem, density, bands)


def kinetic_energy_density(problem: Problem, density: Field, bands: Bands) -> Field:
    return _observe(_tau, problem, density, bands)


def kohn_sham_potential(problem: Problem, density: Field, bands: Bands) -> Field:
    """With no symmetry imposed, since a derivative may break it."""
    return effective_potential(problem.unfolded().prepare(), density)[0].reshape(density.shape)


@solver_jit
def for_each_member(observable: Callable[..., T], problem: Problem, *found: Any) -> T:
    """The solution that `vmap` returns has leading axes."""
    for _ in problem.system.cell.shape[:-2]:
        observable = eqx.filter_vmap(observable)
    return observable(problem, *found)


def _terms(electrons: _Electrons) -> dict[str, Scalar]:
    """Of the output density. As in the energy of Harris and Foulkes, to which they add up, the
    interactions are expanded to first order about the input.
    """
    setup, density, h, orbitals, ensemble = electrons
    model, output = setup.model, electrons.per_volume(ensemble.charges)
    interactions = functools.partial(interaction_energies, setup)
    external = 0 if model.potential is None else model.potential
    terms = {
        "kinetic": jnp.sum(ensemble.partners * h.apply_kinetic(orbitals)),
        "local": jnp.sum(output * setup.ions.potential) * model.system.grid.volume_element,
        "nonlocal": jnp.sum(ensemble.partners * h.apply_projectors(orbitals)),
        "external": jnp.sum(output * external) * model.system.grid.volume_element,
        **jax.tree.map(jnp.add, *jax.jvp(interactions, (density,), (output - density,))),
        "ion_ion": setup.ions.energy,
        "entropy": -model.temperature * ensemble.entropy,
    }
    return {name: x * jnp.where(setup.ions.valid, 1, jnp.nan) for name, x in terms.items()}


def _tau(electrons: _Electrons) -> Field:
    """½ Σ f |∇ψ|²."""
    setup, _, h, orbitals, ensemble = electrons

    def along(wavenumbers: Array) -> Field:
        return pair_density(h, wavenumbers * orbitals, wavenumbers * ensemble.partners)

    vectors = jnp.moveaxis(h.basis.vectors(setup.model.system.grid), -1, 0)
    return electrons.per_volume(jax.lax.map(along, vectors[:, :, None, None]).sum(0) / 2)


def _observe(
    quantity: Callable[[_Electrons], T], problem: Problem, density: Field, bands: Bands
) -> T:
    """The value needs only the bands at hand. A derivative needs all k-points and empty bands."""

    def on_whole_mesh(density: Field, params: tuple[Problem, Bands]) -> T:
        setup, rough = params[0].unfolded().prepare(), unfold_bands(*params)
        accurate = accurate_cycle(*tree.stop_gradient((setup, density, rough)))[1]
        return quantity(_Electrons.of(setup, density, accurate))

    def with_rule(value: T, density: Field, params: Any) -> tuple[T, None]:
        return known_value(value, on_whole_mesh, density, params, stationary=False), None

    fixed, at, bands = tree.stop_gradient((problem, density, bands))
    value = quantity(_Electrons.of(fixed.prepare(), at, bands))
    return flat_where_nonfinite(with_rule, value, density, (problem, bands))[0]
