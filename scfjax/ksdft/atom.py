"""The spherical, neutral pseudo-atom, for a start of the density, the moments and the orbitals.

It is solved in spherical Bessel functions up to the orbitals' own cutoff, so it needs nothing from
a file but the potential. Its shells are filled by Fermi and Dirac's rule, with no configuration.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import mixers
from ..core.algebra import cast, fermi, matmul
from ..core.loop import solver_jit
from ..core.scalars import Scalar
from ..mixers.fixed_point import fixed_point
from ..planewave import Density, NormConserving, lda, pbe
from ..planewave.norm_conserving import Q_MAX, Q_SPACING

SHELLS = (0, 0, 0, 1, 1, 2, 2, 3)  # the angular momentum of each shell that is kept
_RADIUS = 12.0  # bohr, where the orbitals are zero
_FUNCTIONS = 56  # for each l, which reaches 108 Hartree
_TEMPERATURE = 0.01
_OPEN_WIDTH = 0.03  # Hartree about the Fermi level, for the shells that carry a moment
_LEFT_OUT = 1e-3  # Hartree
_R = (np.arange(400) + 0.5) * _RADIUS / 400
_VOLUMES = 4 * math.pi * _R**2 * (_R[1] - _R[0])
_Q = Q_SPACING * np.arange(round(Q_MAX / Q_SPACING) + 1)


class Atom(NamedTuple):
    """Tables in q, as for projectors. `spin` is the density of a moment of one."""

    density: Float[Array, " q"]
    spin: Float[Array, " q"]
    levels: Float[Array, " shells"]
    orbitals: Float[Array, "shells q"]
    occupations: Float[Array, " shells"]


class _Bessel(NamedTuple):
    wavenumbers: Float[Array, "l functions"]
    norms: Float[Array, "l functions"]
    functions: Float[Array, "l functions r"]  # normalised over the sphere's volume
    transforms: Float[Array, "l q r"]  # j_l(qr)/q^l


class _Radial:
    """As much of a `Grid` as LDA and PBE ask for."""

    def integrate(self, field: Array) -> Scalar:
        return jnp.sum(field * _VOLUMES.astype(field.dtype))

    def inner(self, a: Array, b: Array) -> Scalar:
        return self.integrate(a * b)

    def slopes(self, field: Array) -> list[Any]:
        edged = jnp.pad(field, 1, "edge")
        return [(edged[2:] - edged[:-2]) / float(2 * (_R[1] - _R[0])), 0.0, 0.0]


def solved_atom(potential: NormConserving, cutoff: Scalar, xc: Callable[..., Scalar]) -> Atom:
    """A functional of the user's own needs a real grid, so PBE stands in for it."""
    bessel = _bessel(np.dtype(cutoff.dtype))
    valence, local, core, matrices = _sampled(potential, bessel)
    return _solved(valence, local, core, matrices, cutoff, bessel, lda if xc is lda else pbe)


def needed_cutoff(potential: NormConserving, xc: Callable[..., Scalar]) -> float:
    """The one that leaves out 1 mHa of kinetic energy an electron (Rappe et al., 1990)."""
    highest = (math.pi * _FUNCTIONS / _RADIUS) ** 2 / 2
    atom = jax.device_get(solved_atom(potential, jnp.asarray(highest), xc))
    weights = (atom.orbitals * _Q ** (np.array(SHELLS)[:, None] + 1)) ** 2
    spread = atom.occupations @ (weights / weights.sum(1, keepdims=True)) / atom.occupations.sum()
    beyond = np.cumsum((spread * _Q**2 / 2)[::-1])[::-1]
    return float(_Q[np.argmax(beyond < _LEFT_OUT)] ** 2 / 2)


@functools.cache
def _bessel(dtype: np.dtype) -> _Bessel:
    from scipy.special import spherical_jn

    degrees = np.arange(max(SHELLS) + 1)[:, None]
    zeros = math.pi * (np.arange(1, _FUNCTIONS + 1) + degrees / 2)
    zeros -= degrees * (degrees + 1) / (2 * zeros)
    for _ in range(4):
        zeros -= spherical_jn(degrees, zeros) / spherical_jn(degrees, zeros, derivative=True)
    norms = 1 / (math.sqrt(2 * math.pi * _RADIUS**3) * abs(spherical_jn(degrees + 1, zeros)))
    degrees, x = degrees[..., None], np.maximum(np.outer(_Q, _R), 1e-6)
    functions = norms[..., None] * spherical_jn(degrees, zeros[..., None] * _R / _RADIUS)
    transforms = spherical_jn(degrees, x) * (_R / x) ** degrees
    arrays: Any = zeros / _RADIUS, norms, functions, transforms
    return _Bessel(*(array.astype(dtype) for array in arrays))


@solver_jit
def _sampled(potential: NormConserving, bessel: _Bessel) -> tuple[Array, ...]:
    """Arrays of one shape for every species, so that the solve compiles once."""
    potential, q = cast(potential, bessel.norms.dtype), jnp.asarray(_Q, bessel.norms.dtype)
    matrices = jax.vmap(jnp.diag)(bessel.wavenumbers**2 / 2)
    for channel in potential.channels:
        if (degree := channel.angular_momentum) <= max(SHELLS):
            k = bessel.wavenumbers[degree]
            beta = channel.form_factors(k**2) * k**degree * bessel.norms[degree]
            nonlocal_part = matmul(beta.T, matmul(channel.strengths, beta)) / (4 * math.pi)
            matrices = matrices.at[degree].add(nonlocal_part)
    core = potential.core_charge(q)
    return jnp.asarray(potential.valence), potential(q), 0 * q if core is None else core, matrices


@solver_jit
def _solved(
    valence: Scalar,
    local: Array,
    core: Array,
    matrices: Array,
    cutoff: Scalar,
    bessel: _Bessel,
    xc: Any,
) -> Atom:
    q, r, volumes = (jnp.asarray(a, local.dtype) for a in (_Q, _R, _VOLUMES))
    degrees = np.array(SHELLS)
    nodes, seats = np.arange(len(SHELLS)) - np.searchsorted(degrees, degrees), 4 * degrees + 2
    seats, grid = jnp.asarray(seats, local.dtype), _Radial()

    def to_q(field: Array) -> Array:
        return matmul(bessel.transforms[0], volumes * field)

    def from_q(times_q_squared: Array) -> Array:
        steps = times_q_squared.at[0].multiply(0.5) * Q_SPACING / (2 * math.pi**2)
        return matmul(steps, bessel.transforms[0])

    ion, core = (q**2 * local).at[0].set(-4 * math.pi * valence), from_q(q**2 * core)
    kept = bessel.wavenumbers**2 / 2 <= jnp.maximum(cutoff, 2)

    def shells(density: Array) -> tuple[Array, Array, Scalar]:
        exchange = jax.grad(lambda rho: xc(Density(grid, rho + core + 1e-6)))(density) / volumes  # pyright: ignore[reportArgumentType]
        potential = from_q(ion + 4 * math.pi * to_q(density)) + exchange
        h = matrices + matmul(bessel.functions * (volumes * potential), bessel.functions.mT)
        top = 1e3 * jnp.eye(_FUNCTIONS, dtype=h.dtype)
        # One at a time: batched LAPACK calls that run side by side can deadlock XLA's threads.
        h = jnp.where(kept[:, None] & kept[:, :, None], h, top)
        levels, vectors = jax.lax.map(jnp.linalg.eigh, h)
        orbitals = matmul(vectors[degrees, :, nodes][:, None], bessel.functions[degrees])[:, 0]
        levels = levels[degrees, nodes]
        return levels, orbitals, fermi.find_fermi_level(levels, seats, valence, _TEMPERATURE)

    # The unknown is rρ, whose plain norm is that of ρ over the volume.
    def output(scaled: Array, _: Any) -> Array:
        levels, orbitals, mu = shells(scaled / r)
        return r * matmul(seats * fermi.occupations(levels, mu, _TEMPERATURE), orbitals**2)

    guess = valence * r * jnp.exp(-2.5 * r) * 2.5**3 / (8 * math.pi)
    found = fixed_point(output, mixers.Auto(8), guess, tol=1e-4, max_steps=80, throw=False)
    levels, orbitals, mu = shells(found.value / r)
    open_shells = seats * fermi.broadened_delta(levels, mu, _OPEN_WIDTH)
    density, spin = to_q(found.value / r), to_q(matmul(open_shells, orbitals**2))
    tables = matmul(bessel.transforms[degrees], (volumes * orbitals)[..., None])[..., 0]
    occupations = seats * fermi.occupations(levels, mu, _TEMPERATURE)
    return Atom(density * valence / density[0], spin / spin[0], levels, tables, occupations)
