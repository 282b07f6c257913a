"""The lowest bands of one Hamiltonian: dense for a small basis, and LOBPCG for a large one.

Orbitals are rows. JAX's own LOBPCG is real, finds the largest eigenvalues and takes no
preconditioner, so this follows Knyazev (2001), with the basis of Hetmaniuk and Lehoucq (2006).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import divide, epsilon, matmul
from ..core.scalars import Scalar
from ..planewave.grid import Field
from .basis import Basis, Orbitals

_DENSE_UP_TO = 250  # plane waves
_MAX_ITERATIONS = 200
SPARE_BANDS = 2  # the highest converge slowly, and must be empty anyway
Levels = Float[Array, "*batch bands"]


class Hamiltonian(eqx.Module):
    """-∇²/2 + V at one k-point."""

    basis: Basis
    kinetic: Float[Array, " waves"]
    potential: Field

    def __call__(self, orbitals: Orbitals) -> Orbitals:
        local = self.basis.from_grid(self.potential * self.basis.to_grid(orbitals))
        return self.kinetic * orbitals + local

    def smoothing(self, orbitals: Orbitals) -> Float[Array, "bands waves"]:
        """For each band, a diagonal stand-in for (H - ε)⁻¹."""
        own = jnp.sum(jnp.abs(orbitals) ** 2 * self.kinetic, axis=1, keepdims=True)
        return self.basis.present / (self.kinetic + own / 2 + 0.05)


def overlaps(a: Orbitals, b: Orbitals) -> Array:
    """<a_i|b_j>."""
    return matmul(a.conj(), b.T)


def without(vectors: Orbitals, orthonormal: Orbitals) -> Orbitals:
    return vectors - matmul(overlaps(orthonormal, vectors).T, orthonormal)


def lowest_bands(h: Hamiltonian, guess: Orbitals, tol: Scalar) -> tuple[Levels, Orbitals, Scalar]:
    """As many bands as `guess` has, and the largest norm of Hψ - εψ among all but the spare."""
    bands, waves = guess.shape
    if waves > max(_DENSE_UP_TO, 4 * bands):
        return _lobpcg(h, guess, tol)
    basis = h.basis
    spectrum = jnp.fft.fftn(h.potential).ravel() / h.potential.size
    matrix = spectrum[basis.flat(basis.frequencies[:, None] - basis.frequencies)]
    matrix *= basis.present[:, None] & basis.present
    top = 2 * jnp.max(h.kinetic) + jnp.max(jnp.abs(h.potential))
    levels, vectors = jnp.linalg.eigh(matrix + jnp.diag(jnp.where(basis.present, h.kinetic, top)))
    return levels[:bands], vectors[:, :bands].T, jnp.zeros_like(tol)


def _orthonormal(vectors: Orbitals, against: Orbitals | None = None) -> Orbitals:
    def sweep(_: Array, vectors: Orbitals) -> Orbitals:
        if against is not None:
            vectors = without(vectors, against)
        vectors = divide(vectors, jnp.linalg.norm(vectors, axis=1, keepdims=True))
        shift = 10 * epsilon(vectors) * jnp.eye(vectors.shape[0], dtype=vectors.dtype)
        lower = jnp.linalg.cholesky(overlaps(vectors, vectors).T + shift * vectors.shape[0])
        one = jnp.eye(vectors.shape[0], dtype=vectors.dtype)
        return matmul(jax.scipy.linalg.solve_triangular(lower, one, lower=True), vectors)

    return jax.lax.fori_loop(0, 2, sweep, vectors)


def _lobpcg(h: Hamiltonian, guess: Orbitals, tol: Scalar) -> tuple[Levels, Orbitals, Scalar]:
    n = guess.shape[0]

    def iteration(carry: Any) -> Any:
        count, kept, images, levels, _ = carry  # the bands, then their last changes
        residuals = images[:n] - levels[:, None] * kept[:n]
        new = _orthonormal(h.smoothing(kept[:n]) * residuals, kept)
        space, images = jnp.concatenate([kept, new]), jnp.concatenate([images, h(new)])
        values, ritz = jnp.linalg.eigh(overlaps(space, images))
        changes = matmul(ritz[:, n:], jnp.linalg.qr(ritz[:n, n:].conj().T)[0])
        turn = jnp.concatenate([ritz[:, :n], changes], axis=1).T
        kept, images = matmul(turn, space), matmul(turn, images)
        errors = jnp.linalg.norm(images[:n] - values[:n, None] * kept[:n], axis=1)
        return count + 1, kept, images, values[:n], jnp.max(errors[:-SPARE_BANDS])

    # Any independent vectors will do for the first "changes".
    scrambled = jnp.roll(guess, 1, axis=1) * jnp.cos(
        jnp.arange(guess.shape[1], dtype=tol.dtype) ** 2
    )
    kept = _orthonormal(jnp.concatenate([guess, scrambled]) * h.basis.present)
    images = h(kept)
    levels = jnp.sum(kept[:n].conj() * images[:n], axis=1).real
    _, kept, _, levels, error = jax.lax.while_loop(
        lambda carry: (carry[0] < _MAX_ITERATIONS) & (carry[-1] > tol),
        iteration,
        (0, kept, images, levels, jnp.full_like(tol, jnp.inf)),
    )
    return levels, kept[:n], error
