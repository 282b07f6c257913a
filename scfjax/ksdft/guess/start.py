"""The density and the orbitals that a solve sets out from."""

import jax.numpy as jnp
from jax.sharding import Mesh

from ...core.algebra import tree
from ...core.devices import on_every
from ...core.loop import solver_jit
from ...planewave.grid import Field
from ..basis.kpoint_loops import shard_orbitals
from ..basis.orbitals import Coefficients
from ..model import Model
from .learned import Bonding, bonded_density
from .superposition import free_atoms, initial_orbitals


def complete_start(
    model: Model, density: Field | None, orbitals: Coefficients | None
) -> tuple[Field, Coefficients]:
    """The free atoms stand in for what is not given, and noise for bands that are missing."""
    dtype, devices = model.system.dtype, model.basis.devices
    atoms = free_atoms(model) if density is None or orbitals is None else {}
    density = jnp.asarray(
        bonded_density(Bonding(), model, atoms) if density is None else density, dtype
    )
    if orbitals is None:
        orbitals = initial_orbitals(model, atoms)
    else:
        given = jnp.asarray(orbitals[:, :, : model.num_bands], jnp.result_type(dtype, 1j))
        orbitals, count = tree.stop_gradient(given), given.shape[2]
        if count < model.num_bands:
            orbitals = jnp.concatenate([orbitals, initial_orbitals(model, {})[:, :, count:]], 2)
    return (density, orbitals) if devices is None else _place(devices, density, orbitals)


@solver_jit
def _place(devices: Mesh, density: Field, orbitals: Coefficients) -> tuple[Field, Coefficients]:
    """Alike wherever they come from, so that a warm start needs no program of its own."""
    return on_every(devices, density), shard_orbitals(devices, orbitals)
