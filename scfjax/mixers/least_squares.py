"""The mixers' small linear solves, all through Lineax, and three solvers for singular ones.

The mixers scale the columns to unit length first, so the tolerances are relative. They call a
solver's `init` and `compute`, because `lineax.linear_solve` fails inside `shard_map`, and gives no
derivative by a solver's own numbers.
"""

import abc
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact, PyTree

from ..core.algebra import divide, epsilon, matmul, real_dtype, sqrt, tree
from ..core.scalars import Real, number

Matrix: TypeAlias = Inexact[Array, "rows columns"]
Sides: TypeAlias = Inexact[Array, "size *many"]


def solve_regular(matrix: Matrix, rhs: Sides) -> Sides:
    """For a matrix that a ridge has made invertible."""
    return _compute(lx.LU(), matrix, rhs)


def solve_least_squares(solver: lx.AbstractLinearSolver, matrix: Matrix, rhs: Sides) -> Sides:
    """For a square matrix in which the history's empty slots are rows and columns of zeros."""
    if isinstance(solver, AbstractLeastSquares):
        return solver.solve(matrix, rhs)
    # Another solver may assume full rank. Pin the empty slots, and if that is not enough, predict
    # nothing in this step.
    rows, columns = jnp.any(matrix != 0, axis=1), jnp.any(matrix != 0, axis=0)
    pinned = matrix + jnp.diag(~(rows & columns)).astype(matrix.dtype)
    found = _with_any_solver(tree.stop_gradient(solver), pinned, (rows * rhs.T).T)
    return jnp.where(jnp.all(jnp.isfinite(found)), (columns * found.T).T, 0)


def solve_balanced(solver: lx.AbstractLinearSolver, matrix: Matrix, rhs: Sides) -> Sides:
    """The same with rows and columns scaled alike first, since secants shrink by many decades."""
    rows = columns = jnp.ones_like(matrix[0])
    size = jnp.abs(matrix)
    for _ in range(4 if matrix.size > 1 else 1):
        balanced = rows[:, None] * size * columns
        rows, columns = (
            rows * divide(1, sqrt(balanced.max(1))),
            columns * divide(1, sqrt(balanced.max(0))),
        )
    solution = solve_least_squares(solver, rows[:, None] * matrix * columns, (rows * rhs.T).T)
    return (columns * solution.T).T


class _Operator(lx.MatrixLinearOperator):
    """With outlines that name the mesh inside `shard_map`, as those of its vectors do."""

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(lambda: self.matrix[0])

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(lambda: self.matrix[:, 0])


def _compute(solver: lx.AbstractLinearSolver, matrix: Matrix, rhs: Sides) -> Sides:
    state = solver.init(_Operator(matrix, frozenset()), {})

    def one(vector: Array) -> Array:
        return solver.compute(state, vector.astype(matrix.dtype), {})[0]

    return one(rhs) if rhs.ndim == 1 else jax.vmap(one, 1, 1)(rhs)


@eqx.filter_custom_jvp
def _with_any_solver(solver: lx.AbstractLinearSolver, matrix: Matrix, rhs: Sides) -> Sides:
    """Lineax's solvers are not written to be differentiated through."""
    return _compute(solver, matrix, rhs)


@_with_any_solver.def_jvp
def _with_any_solver_jvp(primals: Any, tangents: Any) -> tuple[Sides, Sides]:
    solver, matrix, rhs = primals
    d_matrix, d_rhs = (
        jnp.zeros_like(x) if t is None else t
        for x, t in zip(primals[1:], tangents[1:], strict=True)
    )
    inverse = _with_any_solver(solver, matrix, jnp.eye(matrix.shape[0], dtype=matrix.dtype))
    change = matmul(_at_constant_rank(matrix, inverse, d_matrix), rhs) + matmul(inverse, d_rhs)
    return _with_any_solver(*primals), change


def _adjoint(matrix: Matrix) -> Matrix:
    return matrix.conj().T


def _at_constant_rank(a: Matrix, p: Matrix, da: Matrix) -> Matrix:
    """The change of the pseudo-inverse p of a (Golub and Pereyra 1973, Eq. 4.12)."""
    rows, columns = (jnp.eye(n, dtype=a.dtype) for n in a.shape)
    ph, dah = _adjoint(p), _adjoint(da)
    with jax.default_matmul_precision("highest"):
        return -p @ da @ p + p @ ph @ dah @ (rows - a @ p) + (columns - p @ a) @ dah @ ph @ p


class _Factors(eqx.Module):
    """The map from a right-hand side to its answer: `upper`⁻¹ `outer`, or its transpose."""

    outer: Matrix
    upper: Matrix | None = None
    transposed: bool = eqx.field(default=False, static=True)

    def __call__(self, rhs: Array) -> Array:
        if self.upper is None:
            return matmul(self.outer.T if self.transposed else self.outer, rhs)
        if self.transposed:
            return matmul(self.outer.T, solve_triangular(self.upper, rhs, trans="T"))
        return solve_triangular(self.upper, matmul(self.outer, rhs))


class _State(eqx.Module):
    factors: _Factors
    # The outlines of an answer and of a right-hand side, flattened so that they can be hashed.
    answer: Any = eqx.field(static=True)
    rhs: Any = eqx.field(static=True)


class AbstractLeastSquares(lx.AbstractLinearSolver[_State]):
    """A Lineax solver that minimises |A x - b|. A column of zeros gets the coefficient zero."""

    @abc.abstractmethod
    def _factorise(self, matrix: Matrix) -> _Factors: ...

    def solve(self, matrix: Matrix, rhs: Sides) -> Sides:
        """The answer for a matrix, and for one right-hand side or several."""
        return _compute(self, jnp.asarray(matrix), jnp.asarray(rhs))

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _State:
        outlines = map(jax.tree.flatten, (operator.in_structure(), operator.out_structure()))
        hashable = ((tuple(leaves), structure) for leaves, structure in outlines)
        return _State(self._factorise(operator.as_matrix()), *hashable)

    def compute(
        self, state: _State, vector: PyTree, options: dict[str, Any]
    ) -> tuple[PyTree, lx.RESULTS, dict[str, Any]]:
        leaves, structure = state.answer
        flat, unravel = ravel_pytree(
            structure.unflatten(jnp.zeros(x.shape, x.dtype) for x in leaves)
        )
        answer = state.factors(ravel_pytree(vector)[0])
        return unravel(answer.astype(flat.dtype)), lx.RESULTS.successful, {}

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        factors = tree.replace(state.factors, transposed=not state.factors.transposed)
        return _State(factors, state.rhs, state.answer), options

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return jax.tree.map(jnp.conj, state), options

    def assume_full_rank(self) -> bool:
        return False


def _with_rows_below(matrix: Matrix, rows: Matrix) -> _Factors:
    """For minimising |matrix x - rhs|² + |rows x|², where the two together have full rank."""
    # Lineax's own QR takes a routine that `jax.export` does not allow on CUDA.
    q, r = jnp.linalg.qr(jnp.concatenate([matrix, rows]))
    return _Factors(_adjoint(q[: matrix.shape[0]]), r)


def _cutoff(rtol: Real | None, matrix: Matrix) -> Real:
    return 100 * epsilon(matrix) if rtol is None else jnp.asarray(rtol, real_dtype(matrix))


class RankRevealingQR(AbstractLeastSquares):
    """QR with column pivoting (Fang and Saad 2009, Eq. 45), as a Lineax solver.

    If the columns are dependent, as in any wide matrix, it gives the answer that is zero for the
    dropped ones, and not the shortest. Then use `solve` for a derivative by the matrix: that of
    `lineax.linear_solve` assumes the shortest.

    Attributes:
        rtol: Drop the columns whose pivot is below this share of the first. Default: 100 ε.
    """

    rtol: Real | None = number(None, low=0, high=1, closed=True)

    def _factorise(self, matrix: Matrix) -> _Factors:
        if matrix.shape == (1, 1):
            return _Factors(divide(1, matrix))
        fixed = jax.lax.stop_gradient(matrix)
        pivots = jax.lax.platform_dependent(fixed, cpu=_lapack_pivots, default=_portable_pivots)
        keep = pivots > _cutoff(self.rtol, matrix) * jnp.max(pivots)
        # With the dropped coefficients pinned to zero the system has full rank, and so an
        # exact, finite derivative.
        return _with_rows_below(jnp.where(keep, matrix, 0), jnp.diag(~keep).astype(matrix.dtype))


def _lapack_pivots(matrix: Matrix) -> Float[Array, " columns"]:
    """For each column, its diagonal entry of R."""
    r, order = jax.scipy.linalg.qr(matrix, mode="r", pivoting=True)
    diagonal = jnp.abs(jnp.diagonal(r))
    return jnp.zeros(order.size, diagonal.dtype).at[order[: diagonal.size]].set(diagonal)


def _portable_pivots(matrix: Matrix) -> Float[Array, " columns"]:
    """The same by pivoted Gram-Schmidt, for devices that have no pivoted QR."""

    def eliminate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, pivots = carry
        lengths = jnp.where(pivots < 0, jnp.linalg.norm(rest, axis=0), -1)
        j = jnp.argmax(lengths)
        unit = divide(rest[:, j], lengths[j])[:, None]
        return rest - unit * jnp.sum(unit.conj() * rest, axis=0), pivots.at[j].set(lengths[j])

    unknown = jnp.full(matrix.shape[1], -1, real_dtype(matrix))
    return jnp.maximum(jax.lax.fori_loop(0, min(matrix.shape), eliminate, (matrix, unknown))[1], 0)


class TruncatedSVD(AbstractLeastSquares):
    """The pseudo-inverse (Fang and Saad 2009, Eq. 46), as a Lineax solver.

    Attributes:
        rtol: Drop the singular values below this share of the largest. Default: 100 ε.
    """

    rtol: Real | None = number(None, low=0, high=1, closed=True)

    def _factorise(self, matrix: Matrix) -> _Factors:
        if matrix.shape == (1, 1):
            return _Factors(divide(1, matrix))
        return _Factors(_pseudo_inverse(matrix, _cutoff(self.rtol, matrix)))


# JAX cannot differentiate `pinv` with a traced cut.
@jax.custom_jvp
def _pseudo_inverse(matrix: Matrix, rtol: Real) -> Matrix:
    return jnp.linalg.pinv(matrix, rtol)


@_pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Matrix, Real], tangents: Any) -> tuple[Matrix, Matrix]:
    inverse = _pseudo_inverse(*primals)
    return inverse, _at_constant_rank(primals[0], inverse, tangents[0])


class Tikhonov(AbstractLeastSquares):
    """Minimise |A x - b|² + `regularisation` |x|², as a Lineax solver.

    Use `solve` for a derivative by A or by the regularisation. That of `lineax.linear_solve`
    assumes a pseudo-inverse, and so holds only while the regularisation is negligible.
    """

    regularisation: Real = number(1e-10, low=0)

    def _factorise(self, matrix: Matrix) -> _Factors:
        weight = jnp.asarray(self.regularisation, real_dtype(matrix))
        if matrix.shape == (1, 1):
            return _Factors(matrix.conj() / (matrix * matrix.conj() + weight))
        return _with_rows_below(
            matrix, jnp.sqrt(weight) * jnp.eye(matrix.shape[1], dtype=matrix.dtype)
        )
