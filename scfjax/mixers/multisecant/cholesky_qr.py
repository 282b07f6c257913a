"""The triangular factor of the residual changes, ΔF = QR, without storing Q.

While ΔF is well conditioned, R is the Cholesky factor of its inner products, at no cost in n.
Otherwise two more passes over ΔF restore the accuracy of a Householder factorisation (shifted
CholeskyQR3: Fukaya and others, 2020). They need only inner products, so any weight works.
"""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from ...core.algebra import epsilon, inverse_lengths, matmul
from ...core.control import while_loop
from ...core.devices import num_shards
from ...core.scalars import Flag
from ..least_squares import Matrix
from ..secants import Secants
from ..space import Space, combine, unflatten

Vector = Float[Array, " size"]


def _shift(gram: Matrix) -> float:
    return 20 * gram.shape[0] * epsilon(gram)


def _cholesky(gram: Matrix) -> Matrix:
    """The lower factor, shifted just enough to exist for dependent unit columns."""
    return jnp.linalg.cholesky(gram + _shift(gram) * jnp.eye(gram.shape[0], dtype=gram.dtype))


def factor_gram(gram: Matrix, products: Array) -> tuple[Matrix, Array]:
    """R and Qᵀf from AᵀA and Aᵀf, for unit columns. Rows lost in rounding are zero."""
    if gram.shape == (1, 1):
        return gram, products
    lower = _cholesky(gram)
    resolved = jnp.diag(lower) ** 2 > 100 * _shift(gram)
    projected = solve_triangular(lower, products, lower=True)
    return jnp.where(resolved[:, None], lower.T, 0), jnp.where(resolved, projected.T, 0).T


def factor_changes(secants: Secants, space: Space, dual: PyTree) -> tuple[Matrix, Vector, Vector]:
    """R and Qᵀf for the columns of ΔF scaled to unit length, and the scales."""
    gram = secants.gram("ff")
    scales = inverse_lengths(gram)
    pins = jnp.diag(scales == 0).astype(gram.dtype)  # so that empty slots have a factor too
    lower = _cholesky(scales[:, None] * gram * scales + pins)
    projected = solve_triangular(lower, scales * secants.against(space, "f", dual), lower=True)

    def refine(carry: tuple[Flag, Matrix, Vector]) -> tuple[Flag, Matrix, Vector]:
        # All of this must depend on the carry, or XLA lifts it out of the loop and always runs it.
        factors = (carry[0] * scales)[:, None]
        columns = jax.tree.map(
            lambda rows: factors.astype(rows.dtype) * rows, secants.ring.rows["f"]
        )
        return jnp.array(False), *_two_more_passes(space, columns, carry[1], pins, dual)

    # A loop of at most one turn: under vmap, a branch would always run.
    start = _is_inaccurate(lower), lower, projected
    _, lower, projected = while_loop(lambda carry: carry[0], refine, start, 1)
    return jnp.where(scales > 0, lower.T, 0), projected, scales


def _is_inaccurate(lower: Matrix) -> Flag:
    """The normal equations lose ε times the squared norm of the inverse factor."""
    inverse = solve_triangular(lower, jnp.eye(lower.shape[0], dtype=lower.dtype), lower=True)
    return ~(epsilon(lower) * jnp.sum(inverse**2) < epsilon(lower) ** 0.5)


def _two_more_passes(
    space: Space, columns: PyTree, lower: Matrix, pins: Matrix, dual: PyTree
) -> tuple[Matrix, Vector]:
    """Divide the columns by the factor so far, and factor what is left. Gives Rᵀ and Qᵀf."""
    latest = lower
    for _ in range(2):
        columns = jax.tree.map(functools.partial(_solve_slots, latest), columns)
        latest = _cholesky(_gram(space, columns, dual) + pins)
        lower = matmul(lower, latest)
    return lower, solve_triangular(latest, space.products(columns, dual).sum(0), lower=True)


def _solve_slots(lower: Matrix, ring: Array) -> Array:
    if num_shards(ring) == 1:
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
