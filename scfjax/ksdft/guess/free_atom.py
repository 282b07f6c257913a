"""The spherical, neutral pseudo-atom, made self-consistent in spherical Bessel functions.

They are a sphere's plane waves, so they take the same cutoff, and need nothing from a file but the
potential. The shells are filled by Fermi and Dirac's rule, with no configuration.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import mixers
from ...core.algebra import cast, fermi, matmul
from ...core.loop import solver_jit
from ...core.scalars import Flag, Scalar
from ...mixers.fixed_point import fixed_point
from ...planewave import AbstractPseudopotential, Density, lda, pbe
from ...planewave.pseudopotentials.norm_conserving import channels_of

SHELLS = (0, 0, 0, 1, 1, 2, 2, 3)  # the angular momentum of each shell that is kept
NODES = np.arange(len(SHELLS)) - np.searchsorted(SHELLS, SHELLS)
CAPACITIES = 4 * np.array(SHELLS) + 2
RADIUS = 12.0  # bohr, where the orbitals are zero
_TEMPERATURE = 0.01


class Sphere(NamedTuple):
    """Meshes in r and q, Bessel functions, and as much of a `Grid` as LDA and PBE ask for."""

    r: Float[Array, " r"]
    volumes: Float[Array, " r"]
    q: Float[Array, " q"]
    sincs: Float[Array, "q r"]
    wavenumbers: Float[Array, "l functions"]
    norms: Float[Array, "l functions"]
    functions: Float[Array, "l functions r"]  # normalised over the sphere's volume

    def integrate(self, field: Array) -> Scalar:
        return jnp.sum(field * self.volumes)

    def inner(self, a: Array, b: Array) -> Scalar:
        return self.integrate(a * b)

    def slopes(self, field: Array) -> list[Any]:
        edged = jnp.pad(field, 1, "edge")
        return [(edged[2:] - edged[:-2]) / (2 * (self.r[1] - self.r[0])), 0.0, 0.0]

    def to_q(self, field: Array) -> Array:
        return matmul(self.sincs, self.volumes * field)

    def from_q(self, times_q_squared: Array) -> Array:
        steps = times_q_squared.at[0].multiply(0.5) * self.q[1] / (2 * math.pi**2)
        return matmul(steps, self.sincs)


class Ion(NamedTuple):
    """A potential in arrays of one shape for every species, so that the solve compiles once."""

    valence: Scalar
    local: Float[Array, " q"]
    core: Float[Array, " q"]
    matrices: Float[Array, "l functions functions"]  # kinetic and nonlocal


class RadialAtom(NamedTuple):
    """`occupations` count electrons, and `free_energy` is that of Harris and Foulkes."""

    density: Float[Array, " r"]
    hamiltonians: Float[Array, "l functions functions"]
    levels: Float[Array, " shells"]
    orbitals: Float[Array, "shells r"]
    occupations: Float[Array, " shells"]
    fermi_level: Scalar
    free_energy: Scalar
    converged: Flag


@functools.cache
def bessel_sphere(
    functions: int, points: int, q_spacing: float, q_max: float, dtype: Any = np.float64
) -> Sphere:
    """With that many functions for each l, and points in r."""
    from scipy.special import spherical_jn

    r = (np.arange(points) + 0.5) * RADIUS / points
    q = q_spacing * np.arange(round(q_max / q_spacing) + 1)
    degrees = np.arange(max(SHELLS) + 1)[:, None]
    zeros = math.pi * (np.arange(1, functions + 1) + degrees / 2)
    zeros -= degrees * (degrees + 1) / (2 * zeros)
    for _ in range(4):
        zeros -= spherical_jn(degrees, zeros) / spherical_jn(degrees, zeros, derivative=True)
    norms = 1 / (math.sqrt(2 * math.pi * RADIUS**3) * abs(spherical_jn(degrees + 1, zeros)))
    values = norms[..., None] * spherical_jn(degrees[..., None], zeros[..., None] * r / RADIUS)
    volumes, sincs = 4 * math.pi * r**2 * (r[1] - r[0]), np.sinc(np.outer(q, r) / math.pi)
    arrays: Any = r, volumes, q, sincs, zeros / RADIUS, norms, values
    return Sphere(*(array.astype(dtype) for array in arrays))


def radial_functional(xc: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """A functional of the user's own needs a real grid, so PBE stands in for it."""
    return lda if xc is lda else pbe


@functools.partial(solver_jit, is_small=True)
def sample_ion(potential: AbstractPseudopotential, sphere: Sphere) -> Ion:
    potential, q = cast(potential, sphere.q.dtype), sphere.q
    matrices = jax.vmap(jnp.diag)(sphere.wavenumbers**2 / 2)
    for channel in channels_of(potential):
        if (degree := channel.angular_momentum) <= max(SHELLS):
            k = sphere.wavenumbers[degree]
            beta = channel.form_factors(k**2) * k**degree * sphere.norms[degree]
            nonlocal_part = matmul(beta.T, matmul(channel.strengths, beta)) / (4 * math.pi)
            matrices = matrices.at[degree].add(nonlocal_part)
    core = potential.core_charge(q)
    return Ion(
        jnp.asarray(potential.valence), potential(q), 0 * q if core is None else core, matrices
    )


@solver_jit
def solve_atom(ion: Ion, cutoff: Scalar, sphere: Sphere, xc: Any) -> RadialAtom:
    """In the functions below the cutoff."""
    q, r, volumes, functions = sphere.q, sphere.r, sphere.volumes, sphere.functions
    degrees, capacities = np.array(SHELLS), jnp.asarray(CAPACITIES, r.dtype)
    attraction = sphere.from_q((q**2 * ion.local).at[0].set(-4 * math.pi * ion.valence))
    core = sphere.from_q(q**2 * ion.core)
    kept = sphere.wavenumbers**2 / 2 <= jnp.maximum(cutoff, 2)

    def exchange_energy(density: Array) -> Scalar:
        return xc(Density(sphere, density + core + 1e-6))  # pyright: ignore[reportArgumentType]

    def atom_in(density: Array) -> RadialAtom:
        exchange, slopes = jax.value_and_grad(exchange_energy)(density)
        hartree = sphere.from_q(4 * math.pi * sphere.to_q(density))
        weighted = volumes * (attraction + hartree) + slopes
        h = ion.matrices + matmul(functions * weighted, functions.mT)
        # Unequal, or the eigenvectors would have no derivative.
        top = jnp.diag(1e3 + jnp.arange(h.shape[-1], dtype=h.dtype))
        # One at a time: batched LAPACK calls that run side by side can deadlock XLA's threads.
        levels, vectors = jax.lax.map(
            jnp.linalg.eigh, jnp.where(kept[:, None] & kept[:, :, None], h, top)
        )
        orbitals = matmul(vectors[degrees, :, NODES][:, None], functions[degrees])[:, 0]
        levels = levels[degrees, NODES]
        mu = fermi.find_fermi_level(levels, capacities, ion.valence, _TEMPERATURE)
        filled = capacities * fermi.occupations(levels, mu, _TEMPERATURE)
        heat = _TEMPERATURE * jnp.sum(capacities * fermi.entropy(levels, mu, _TEMPERATURE))
        counted_twice = sphere.inner(hartree, density) / 2 + jnp.sum(slopes * density) - exchange
        energy = jnp.sum(filled * levels) - heat - counted_twice
        return RadialAtom(density, h, levels, orbitals, filled, mu, energy, jnp.array(False))

    # The unknown is rρ, whose plain norm is that of ρ over the volume.
    def output(scaled: Array, _: Any) -> Array:
        atom = atom_in(scaled / r)
        return r * matmul(atom.occupations, atom.orbitals**2)

    guess = ion.valence * r * jnp.exp(-2.5 * r) * 2.5**3 / (8 * math.pi)
    found = fixed_point(output, mixers.Auto(8), guess, tol=1e-4, max_steps=80, throw=False)
    return atom_in(found.value / r)._replace(converged=found.converged)
