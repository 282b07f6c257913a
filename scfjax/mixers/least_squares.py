"""Three ways to solve a small, possibly singular, least-squares problem.

The mixers scale the columns to unit length first, so the tolerances are relative.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import divide, epsilon, matmul
from ..core.checks import require_range
from ..core.types import Real, number

Matrix = Float[Array, "size size"]


class AbstractLeastSquares(eqx.Module):
    """Minimises |matrix x - rhs|. A column of zeros gets the coefficient zero."""

    def solve(self, matrix: Matrix, rhs: Float[Array, "size *many"]) -> Float[Array, "size *many"]:
        if matrix.shape == (1, 1):
            return self._divide(rhs, matrix[0, 0])
        return self._solve(matrix, rhs)

    def _divide(self, rhs: Array, entry: Array) -> Array:
        return divide(rhs, entry)

    @abc.abstractmethod
    def _solve(self, matrix: Matrix, rhs: Array) -> Array:
        """The solution for a matrix larger than 1 × 1."""


def _with_rows_below(matrix: Matrix, rows: Matrix, rhs: Array) -> Array:
    """Minimise |matrix x - rhs|² + |rows x|², where the two together have full rank."""
    # Lineax's own QR takes a routine that `jax.export` does not allow on CUDA.
    q, r = jnp.linalg.qr(jnp.concatenate([matrix, rows]))
    return jax.scipy.linalg.solve_triangular(r, matmul(q[: matrix.shape[0]].T, rhs))


def _cut(rtol: Real | None, matrix: Matrix) -> Real:
    return 100 * epsilon(matrix) if rtol is None else rtol


class RankRevealingQR(AbstractLeastSquares):
    """QR with column pivoting (Fang and Saad 2009, Eq. 45).

    Attributes:
        rtol: Drop the columns whose pivot is below this share of the first. Default: 100 ε.
    """

    rtol: Real | None = number(None)

    def __check_init__(self) -> None:
        require_range("rtol", self.rtol, 0, 1, closed=True)

    def _solve(self, matrix: Matrix, rhs: Array) -> Array:
        fixed = jax.lax.stop_gradient(matrix)
        pivots = jax.lax.platform_dependent(fixed, cpu=_lapack_pivots, default=_portable_pivots)
        keep = pivots > _cut(self.rtol, matrix) * jnp.max(pivots)
        # With the dropped coefficients pinned to zero the system has full rank, and so an
        # exact, finite derivative.
        pins = jnp.diag(jnp.where(keep, 0, 1).astype(matrix.dtype))
        return _with_rows_below(jnp.where(keep, matrix, 0), pins, rhs)


def _lapack_pivots(matrix: Matrix) -> Float[Array, " size"]:
    """For each column, its diagonal entry of R."""
    r, order = jax.scipy.linalg.qr(matrix, mode="r", pivoting=True)
    return jnp.zeros_like(r[0]).at[order].set(jnp.abs(jnp.diag(r)))


def _portable_pivots(matrix: Matrix) -> Float[Array, " size"]:
    """The same by pivoted Gram-Schmidt, for devices that have no pivoted QR."""

    def eliminate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, pivots = carry
        lengths = jnp.where(pivots < 0, jnp.linalg.norm(rest, axis=0), -1)
        j = jnp.argmax(lengths)
        unit = divide(rest[:, j], lengths[j])[:, None]
        return rest - unit * jnp.sum(unit * rest, axis=0), pivots.at[j].set(lengths[j])

    size = matrix.shape[1]
    return jax.lax.fori_loop(0, size, eliminate, (matrix, jnp.full(size, -1, matrix.dtype)))[1]


class TruncatedSVD(AbstractLeastSquares):
    """The pseudo-inverse (Fang and Saad 2009, Eq. 46).

    Attributes:
        rtol: Drop the singular values below this share of the largest. Default: 100 ε.
    """

    rtol: Real | None = number(None)

    def __check_init__(self) -> None:
        require_range("rtol", self.rtol, 0, 1, closed=True)

    def _solve(self, matrix: Matrix, rhs: Array) -> Array:
        return matmul(_pseudo_inverse(matrix, _cut(self.rtol, matrix)), rhs)


# Lineax's SVD fails inside `shard_map`, and JAX cannot differentiate `pinv` with a traced cut.
@jax.custom_jvp
def _pseudo_inverse(matrix: Matrix, rtol: Real) -> Matrix:
    return jnp.linalg.pinv(matrix, rtol)


@_pseudo_inverse.defjvp
def _at_constant_rank(primals: tuple[Matrix, Real], tangents: Any) -> tuple[Matrix, Matrix]:
    """Golub and Pereyra (1973), Eq. 4.12."""
    a, da, p = primals[0], tangents[0], _pseudo_inverse(*primals)
    eye = jnp.eye(a.shape[0], dtype=a.dtype)
    with jax.default_matmul_precision("highest"):
        return p, -p @ da @ p + p @ p.T @ da.T @ (eye - a @ p) + (eye - p @ a) @ da.T @ p.T @ p


class Tikhonov(AbstractLeastSquares):
    """Minimise |matrix x - rhs|² + `regularisation` |x|²."""

    regularisation: Real = number(1e-10)

    def __check_init__(self) -> None:
        require_range("regularisation", self.regularisation)

    def _divide(self, rhs: Array, entry: Array) -> Array:
        return entry * rhs / (entry**2 + self.regularisation)

    def _solve(self, matrix: Matrix, rhs: Array) -> Array:
        ridge = jnp.sqrt(self.regularisation) * jnp.eye(matrix.shape[1], dtype=matrix.dtype)
        return _with_rows_below(matrix, ridge, rhs)
