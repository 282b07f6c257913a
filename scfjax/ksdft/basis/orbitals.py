"""Blocks of orbitals, with their real and imaginary parts apart.

XLA multiplies real matrices over twice as fast as complex ones on a CPU. In this form a Hermitian
operator is symmetric too, as a linear solve under reverse mode needs. Real orbitals have one part.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ...core.algebra import matmul

Orbitals = Float[Array, "*batch bands parts waves"]
Levels = Float[Array, "*batch bands"]
Coefficients = Complex[Array, "spins k bands waves"]  # the form that users see


def split(values: Complex[Array, "*batch waves"]) -> Float[Array, "*batch 2 waves"]:
    return jnp.stack([values.real, values.imag], axis=-2)


def join(parts: Float[Array, "*batch 2 waves"]) -> Complex[Array, "*batch waves"]:
    return jax.lax.complex(parts[..., 0, :], parts[..., 1, :])


def overlaps(a: Orbitals, b: Orbitals) -> Inexact[Array, "i j"]:
    """<a_i|b_j>."""
    if a.shape[1] == 1:
        return matmul(_rows(a), _rows(b).T)
    p = matmul(_rows(a), _rows(b).T).reshape(len(a), 2, len(b), 2)
    return jax.lax.complex(p[:, 0, :, 0] + p[:, 1, :, 1], p[:, 0, :, 1] - p[:, 1, :, 0])


def combine(a: Orbitals, coefficients: Inexact[Array, "i j"]) -> Orbitals:
    """Σ_i a_i c_ij."""
    if a.shape[1] == 1:
        return matmul(coefficients.T, _rows(a))[:, None]
    x, y = coefficients.real.T, coefficients.imag.T
    matrix = jnp.stack([jnp.stack([x, -y], -1), jnp.stack([y, x], -1)], 1)
    return matmul(matrix.reshape(2 * len(x), 2 * len(a)), _rows(a)).reshape(len(x), *a.shape[1:])


def project_out(vectors: Orbitals, orthonormal: Orbitals) -> Orbitals:
    return vectors - combine(orthonormal, overlaps(orthonormal, vectors))


def products(a: Orbitals, b: Orbitals) -> Levels:
    """Re <a_i|b_i>."""
    return jnp.einsum("...cw,...cw->...", a, b, precision="highest")


def scale_bands(factors: Levels, a: Orbitals) -> Orbitals:
    return factors[..., None, None] * a


def _rows(a: Orbitals) -> Array:
    return a.reshape(-1, a.shape[-1])
