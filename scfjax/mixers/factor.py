"""The triangular factor of the residual changes, ΔF = QR, without storing Q.

While ΔF is well conditioned, R is the Cholesky factor of its inner products, at no cost in n.
Otherwise two more passes over ΔF restore the accuracy of a Householder factorisation (shifted
CholeskyQR3: Fukaya and others, 2020). They need only inner products, so any weight works.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from ..core.algebra import divide, epsilon, sqrt
from ..core.control import while_loop
from .least_squares import Matrix
from .secants import Secants
from .space import Space, combine, unflatten

Vector = Float[Array, " size"]


def inverse_lengths(gram: Matrix) -> Vector:
    """1/|column|, and zero for an empty one."""
    return divide(1, sqrt(jnp.diag(gram)))


def _shift(gram: Matrix) -> float:
    return 20 * gram.shape[0] * epsilon(gram)


def _cholesky(gram: Matrix) -> Matrix:
    """The lower factor, shifted just enough to exist for dependent unit columns."""
    return jnp.linalg.cholesky(gram + _shift(gram) * jnp.eye(gram.shape[0], dtype=gram.dtype))


def gram_factor(gram: Matrix, products: Array) -> tuple[Matrix, Array]:
    """R and Qᵀf from AᵀA and Aᵀf, for unit columns. Rows lost in rounding are zero."""
    if gram.shape == (1, 1):
        return gram, products
    lower = _cholesky(gram)
    resolved = jnp.diag(lower) ** 2 > 100 * _shift(gram)
    projected = solve_triangular(lower, products, lower=True)
    return jnp.where(resolved[:, None], lower.T, 0), jnp.where(resolved, projected.T, 0).T


def accurate_factor(secants: Secants, space: Space, dual: PyTree) -> tuple[Matrix, Vector, Vector]:
    """R and Qᵀf for the columns of ΔF scaled to unit length, and the scales."""
    gram = secants.gram("ff")
    scales = inverse_lengths(gram)
    present = scales > 0
    gram = scales[:, None] * gram * scales + jnp.diag(jnp.where(present, 0, 1)).astype(gram.dtype)
    lower = _cholesky(gram)
    projected = solve_triangular(lower, scales * secants.against(space, "f", dual), lower=True)
    eye = jnp.eye(secants.ring.size, dtype=gram.dtype)
    # The normal equations lose ε times the squared norm of the inverse factor.
    loss = epsilon(gram) * jnp.sum(solve_triangular(lower, eye, lower=True) ** 2)

    def refine(carry: Any) -> Any:
        # All of this must depend on the carry, or XLA lifts it out of the loop and always runs it.
        whole = part = carry[1]
        ring = secants.ring.rows["f"]
        ring = jax.tree.map(lambda r: (carry[0] * scales).astype(r.dtype)[:, None] * r, ring)
        for _ in range(2):
            ring = jax.tree.map(lambda r, part=part: _solve_slots(part, r), ring)
            part = _cholesky(
                _gram(space, ring, dual) + jnp.diag(jnp.where(present, 0, 1)).astype(eye.dtype)
            )
            whole = jnp.matmul(whole, part, precision="highest")
        products = space.products(ring, dual).sum(0)
        return jnp.array(False), whole, solve_triangular(part, products, lower=True)

    # A loop of at most one turn: under vmap, a branch would always run.
    start = (~(loss < epsilon(gram) ** 0.5), lower, projected)
    _, lower, projected = while_loop(lambda carry: carry[0], refine, start, 1)
    return jnp.where(present, lower.T, 0), projected, scales


def _solve_slots(lower: Matrix, ring: Array) -> Array:
    if jax.device_count() == 1:
        # From the right, so that the library takes the ring in the layout that it is stored in.
        upper = lower.T.astype(ring.dtype)
        return jax.lax.linalg.triangular_solve(upper, ring.T, left_side=False).T

    # The library's solve is faster, but would gather a sharded ring on every device.
    def eliminate(i: Array, ring: Array) -> Array:
        earlier = combine(jnp.where(jnp.arange(lower.shape[0]) < i, lower[i], 0), ring, ring[0])
        return ring.at[i].set((ring[i] - earlier) / lower[i, i].astype(ring.dtype))

    return jax.lax.fori_loop(0, lower.shape[0], eliminate, ring)


def _gram(space: Space, ring: PyTree, like: PyTree) -> Matrix:
    return jax.vmap(lambda row: space.products(ring, space.dual(unflatten(row, like))).sum(0))(ring)
