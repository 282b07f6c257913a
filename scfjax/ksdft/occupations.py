"""The fourth stage: from the levels to their Fermi-Dirac occupations f."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import epsilon, fermi, tree
from ..core.scalars import Real, Scalar
from .basis.orbitals import Levels
from .model import Model

_LDOS_WIDTH = 0.02  # Hartree; any less, and a coarse k-mesh shows through
_FEW_STATES = 0.5  # per Hartree; an empty band that gives fewer is left out of the LDOS


class Occupations(NamedTuple):
    """Each band's `electrons`, and its `states` at the Fermi level, times its k-point's weight."""

    levels: Levels
    electrons: Levels
    states: Levels
    fermi_levels: Float[Array, " fermi_levels"]
    entropy: Scalar
    free_energy: Scalar  # Σ f ε - TS


def occupy(model: Model, levels: Levels, weights: Levels) -> Occupations:
    """The `weights` are the electrons in each full band."""
    mu, temperature = model.fermi_levels(levels, weights), tree.stop_gradient(model.temperature)
    electrons = weights * fermi.occupations(levels, mu, temperature)
    states = model.basis.band_weights(levels) * states_at_fermi_level(levels, mu, temperature)
    entropy = jnp.sum(weights * fermi.entropy(levels, mu, temperature))
    free_energy = jnp.sum(electrons * levels) - temperature * entropy
    return Occupations(levels, electrons, states, mu.ravel(), entropy, free_energy)


def states_at_fermi_level(levels: Levels, mu: Array, temperature: Real) -> Levels:
    """What each band adds to the local density of states (LDOS), per Hartree."""
    near = fermi.broadened_delta(levels, mu, jnp.maximum(temperature, _LDOS_WIDTH))
    empty = fermi.occupations(levels, mu, temperature) <= epsilon(levels)
    return jnp.where(empty & (near <= _FEW_STATES), 0, near)
