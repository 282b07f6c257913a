"""The free atom: in reciprocal space for a start, and converged for the defaults."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import fermi, matmul
from ...core.loop import solver_jit
from ...core.scalars import Scalar
from ...planewave import AbstractPseudopotential, NormConserving
from ...planewave.pseudopotentials.norm_conserving import Q_MAX, Q_SPACING
from .free_atom import (
    CAPACITIES,
    SHELLS,
    Ion,
    RadialAtom,
    Sphere,
    bessel_sphere,
    radial_functional,
    sample_ion,
    solve_atom,
)

_RESOLUTION = 56, 400, Q_SPACING, Q_MAX  # It reaches 108 Hartree, which is enough for a start.
_FINE_RESOLUTION = 172, 1200, 0.1, 90.0  # 27 keV, well past the highest default cutoff
_OPEN_WIDTH = 0.03  # Hartree about the Fermi level, for the shells that carry a moment


class Atom(NamedTuple):
    """Tables in q, as for projectors. `spin` is the density of a moment of one.

    `parts` describe the atom to the learned start: see `_parts_of_density`.
    """

    density: Float[Array, " q"]
    spin: Float[Array, " q"]
    levels: Float[Array, " shells"]
    orbitals: Float[Array, "shells q"]
    parts: Float[Array, "6 q"]


def atomic_form_factors(
    potential: NormConserving, cutoff: Scalar, xc: Callable[..., Scalar]
) -> Atom:
    """At the orbitals' own cutoff."""
    dtype = np.dtype(cutoff.dtype)
    sphere = bessel_sphere(*_RESOLUTION, dtype)
    ion = sample_ion(potential, sphere)
    return _tables(ion, cutoff, sphere, _transforms(dtype), radial_functional(xc))


def reference_atom(
    potential: AbstractPseudopotential, xc: Callable[..., Scalar]
) -> tuple[Sphere, RadialAtom]:
    """In float64 and on the host, even while the caller is traced."""
    sphere = bessel_sphere(*_FINE_RESOLUTION)
    with jax.core.eval_context(), jax.enable_x64(True):
        ion = sample_ion(potential, sphere)
        atom = solve_atom(ion, jnp.asarray(math.inf), sphere, radial_functional(xc))
    return sphere, jax.device_get(atom)


@functools.cache
def _transforms(dtype: np.dtype) -> Float[np.ndarray, "l q r"]:
    """j_l(qr)/q^l."""
    from scipy.special import spherical_jn

    sphere, degrees = bessel_sphere(*_RESOLUTION, dtype), np.arange(max(SHELLS) + 1)[:, None, None]
    x = np.maximum(np.outer(sphere.q, sphere.r).astype(float), 1e-6)
    return (spherical_jn(degrees, x) * (sphere.r / x) ** degrees).astype(dtype)


@functools.partial(solver_jit, is_small=True)
def _tables(ion: Ion, cutoff: Scalar, sphere: Sphere, transforms: Any, xc: Any) -> Atom:
    atom = solve_atom(ion, cutoff, sphere, xc)
    near = fermi.broadened_delta(atom.levels, atom.fermi_level, _OPEN_WIDTH)
    density = sphere.to_q(atom.density)
    spin = sphere.to_q(matmul(jnp.asarray(CAPACITIES, near.dtype) * near, atom.orbitals**2))
    every = matmul(transforms, (sphere.volumes * atom.orbitals).T)
    tables = every[np.array(SHELLS), :, np.arange(len(SHELLS))]
    parts = jax.vmap(sphere.to_q)(_parts_of_density(atom))
    return Atom(density * ion.valence / density[0], spin / spin[0], atom.levels, tables, parts)


def _parts_of_density(atom: RadialAtom) -> Float[Array, "6 r"]:
    """Four weighted densities of the electrons, that of the deep holes, and the root of ρ."""
    levels, filled, squares = atom.levels, atom.occupations, atom.orbitals**2
    capacities, degrees = (jnp.asarray(x, levels.dtype) for x in (CAPACITIES, SHELLS))
    holes, step = capacities - filled, jax.nn.sigmoid
    weights = [
        filled * step((levels + 0.2) / 0.07),  # loosely bound
        filled * step((levels + 0.45) / 0.15),  # above the semicore
        filled * degrees / 2,
        filled * holes / capacities,  # in open shells
        holes * step((atom.fermi_level + 0.1 - levels) / 0.04) * step(-(levels + 0.15) / 0.07),
    ]
    root = jnp.sqrt(matmul(filled, squares) + 1e-14)
    return jnp.concatenate([matmul(jnp.stack(weights), squares), root[None]])
