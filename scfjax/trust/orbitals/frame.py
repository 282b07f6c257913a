"""The manifold of idempotent density matrices, in an orthonormal basis.

Orbitals are a stack of orthogonal matrices, one for each spin or one for both, with the occupied
columns first.
"""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import divide, epsilon, matmul
from ...core.algebra.tree import dot, norm
from ...core.derivatives import with_derivative
from ...core.scalars import Count, Flag, Real, Scalar
from ..energies import Matrices
from .degeneracy import in_fixed_gauge
from .irreps import Irreps, block_eigenvectors
from .products import expand, product, sandwich, sum_of_dyads

Orbitals = Float[Array, "sets orbitals orbitals"]


def orthonormal_basis(span: Array, metric: Array) -> Array:
    """By Cholesky's factor, which is smooth in the overlap, where eigenvectors are not."""
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(metric), span.T, lower=True).T


class Point(eqx.Module):
    """A density matrix and its evaluation. Only a starting guess is not `idempotent`."""

    orbitals: Orbitals
    density: Matrices
    fock: Matrices
    energy: Scalar
    residual_norm: Scalar
    idempotent: Flag


class Frame(eqx.Module):
    """The geometry of a problem, without its energy.

    Attributes:
        basis: X, with XᵀSX = 1.
        dual: SX.
        occupied: The number of occupied orbitals of each spin.
        irreps: The symmetry that the orbitals keep, if any.
    """

    basis: Float[Array, "basis orbitals"]
    dual: Float[Array, "basis orbitals"]
    occupied: tuple[int, ...] = eqx.field(static=True)
    shared: bool = eqx.field(static=True)
    quadratic: bool = eqx.field(static=True)
    irreps: Irreps | None = eqx.field(static=True)

    def __init__(
        self,
        overlap: Array,
        span: Array,
        occupied: tuple[int, ...],
        shared: bool,
        quadratic: bool,
        irreps: Irreps | None = None,
    ) -> None:
        self.basis = orthonormal_basis(span, sandwich(span, overlap))
        self.dual = matmul(overlap, self.basis)
        self.occupied, self.shared, self.quadratic = occupied, shared, quadratic
        self.irreps = irreps

    def with_irreps(self, irreps: Irreps | None) -> "Frame":
        """With the problem's irreps, which know whether they hold. A state does not store that."""
        return self if irreps is None else _FrameInField(self, irreps)

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def functions(self) -> int | Count:
        """The number of basis functions, without any padding."""
        return len(self.basis)

    @property
    def rank(self) -> int | Count:
        """The number of orbitals, without any padding."""
        return self.size

    @property
    def is_real(self) -> Any:
        """Which orbitals are no padding."""
        return np.arange(self.size) < self.rank

    @property
    def counts(self) -> Any:
        """`occupied`, as an array. In an ensemble it is traced, and so is all that follows."""
        return np.array(self.occupied)

    @property
    def bounds(self) -> np.ndarray:
        """The least and the most that `counts` can be."""
        return np.array([self.occupied] * 2)

    @property
    def excess(self) -> int | Count:
        """Electrons up, less those down."""
        return self.occupied[0] - self.occupied[-1]

    @property
    def majority(self) -> int | Count:
        """The spin with more electrons."""
        return 1 * (self.excess < 0)

    @property
    def occupancy(self) -> int:
        return 2 // len(self.occupied)

    @property
    def filling(self) -> Any:
        """1 for each occupied orbital of each spin."""
        return (np.arange(self.size) < self.counts[:, None]).astype(np.int32)

    def by_set(self, per_spin: Any) -> Any:
        """Sum over the spins that share a set of orbitals. The spin axis is third from last."""
        return per_spin.sum(-3, keepdims=True) if self.shared else per_spin

    def mean_by_set(self, per_spin: Matrices) -> Orbitals:
        return per_spin.mean(0, keepdims=True) if self.shared else per_spin

    @property
    def occupations(self) -> Any:
        """Electrons in each orbital of each set."""
        return self.occupancy * self.by_set(self.filling[..., None])[..., 0]

    @property
    def shells(self) -> Any:
        """For each set, ascending labels of equally occupied orbitals. Padding has its own."""
        return 2 - self.occupations + ~self.is_real

    def lift_padding(self, matrices: Array, margin: Real = 0.0) -> Array:
        """With any padding more than `margin` above the highest level, so that it stays empty."""
        return matrices

    def orthonormal_fock(self, fock: Matrices) -> Matrices:
        """A Fock matrix in the orthonormal basis, without what the symmetry forbids."""
        fock = sandwich(self.basis, fock)
        return fock if self.irreps is None else self.irreps.within(fock)

    def ao_density(self, density: Matrices) -> Matrices:
        """A density matrix in the problem's own basis, that of the atomic orbitals."""
        return expand(self.basis, density)

    def density(self, orbitals: Orbitals) -> Matrices:
        return sum_of_dyads(orbitals * self.filling[:, None].astype(orbitals.dtype), orbitals)

    def broken_pairs(self, density: Matrices) -> Scalar:
        """How many minority electrons lack a partner. It is ⟨S²⟩ - S(S + 1)."""
        return self.counts.min().astype(density.dtype) - dot(density[0], density[-1])

    def commutator(self, density: Matrices, fock: Matrices) -> Array:
        half = self.by_set(self.occupancy * product(fock, density))
        return half - half.mT

    def residual_norm(self, density: Matrices, fock: Matrices) -> Scalar:
        """‖FDS - SDF‖ in the problem's own basis, with D counting both spins of a closed shell."""
        return norm(expand(self.dual, self.commutator(density, fock)))

    def slope(self, fock: Matrices, change: Matrices) -> Scalar:
        """Tr[∇E change]."""
        return self.occupancy * dot(fock, change)

    def difference(self, old: Point, density: Matrices) -> Matrices:
        """The change from one idempotent D to another, with a small *relative* rounding error.

        Its occupied and virtual blocks are of second order, and follow from its square. Taken
        directly they would be noise, which the core levels of F magnify.
        """
        change, p = density - old.density, old.density
        q, square = jnp.eye(self.size, dtype=p.dtype) - p, product(change, change)
        across = product(q, product(change, p))
        return across + across.mT + sandwich(q, square) - sandwich(p, square)

    def reduction(self, old: Point, new: Point) -> Scalar:
        """E(old) - E(new). The trapezoid rule takes over where rounding hides the difference."""
        direct = old.energy - new.energy
        trapezoid = -self.slope(old.fock + new.fock, self.difference(old, new.density)) / 2
        noise = 200 * epsilon(direct) * (jnp.abs(old.energy) + norm(old.fock))
        reduction = jnp.where(jnp.abs(direct - trapezoid) <= noise, trapezoid, direct)
        return jnp.where(jnp.isfinite(reduction + new.residual_norm), reduction, -jnp.inf)

    def effective_fock(self, density: Matrices, fock: Matrices) -> Orbitals:
        """One matrix for each set of orbitals, which is block diagonal at a stationary point.

        For shared orbitals this is Roothaan's: the mean of the spins, but the minority's between
        closed and open shells, and the majority's between open and virtual ones.
        """
        if not self.shared:
            return fock
        major, minor = self.majority, 1 - self.majority
        empty = jnp.eye(self.size, dtype=fock.dtype) - density[major]
        split = (fock[major] - fock[minor]) / 2
        coupling = matmul(matmul(density[major] - density[minor], split), empty - density[minor])
        return (fock.mean(0) + coupling + coupling.T)[None]

    def aufbau(self, density: Matrices, fock: Matrices, shift: Real = 0.0) -> Orbitals:
        """The lowest eigenvectors of F - μ SDS, which solve the subproblem (Theorem 1)."""
        shifted = self.effective_fock(density, fock) - shift * self.mean_by_set(density)
        shifted = self.lift_padding(shifted)
        fixed = jax.lax.stop_gradient(shifted)
        if self.irreps is None:
            vectors = jnp.linalg.eigh(fixed)[1]
        else:
            labels = jnp.asarray(self.irreps.active_labels)
            levels, vectors = jax.vmap(block_eigenvectors, (0, None))(fixed, labels)
            vectors = self.in_filling_order(vectors, levels)
        vectors = self.in_fixed_gauge(vectors, shifted)
        return _as_eigenvectors(vectors, shifted, self.shells)

    def in_fixed_gauge(self, orbitals: Orbitals, matrices: Array) -> Orbitals:
        """For orbitals that diagonalise `matrices` within each shell. They get no derivative."""
        irreps = 0 * self.shells if self.irreps is None else self.irreps.of(orbitals)
        return in_fixed_gauge(orbitals, matrices, self.shells, irreps)

    def lowest_of(self, matrices: Matrices) -> Orbitals:
        """The orbitals that fill the lowest eigenvectors of any matrices."""
        return self.aufbau(jnp.zeros_like(matrices), matrices)

    def in_filling_order(self, orbitals: Orbitals, levels: Array) -> Orbitals:
        """The lowest levels first, but for the irreps whose electrons are fixed."""
        assert self.irreps is not None
        spins = dict(enumerate(self.occupied))
        sets = [spins] if self.shared else [{spin: count} for spin, count in spins.items()]
        return jnp.stack(list(map(self.irreps.in_filling_order, orbitals, levels, sets)))

    def levels(self, orbitals: Orbitals, fock: Matrices) -> Float[Array, "sets orbitals"]:
        """The diagonal of F; for shared orbitals, of the mean of the spins."""
        return jnp.sum(orbitals * product(self.mean_by_set(fock), orbitals), axis=1)

    def canonical(self, orbitals: Orbitals, fock: Matrices) -> Orbitals:
        """Rotate among equally occupied orbitals to diagonalise F there. D does not change."""
        matrices = sandwich(orbitals, self.mean_by_set(fock))
        sets = []
        for vectors, matrix, shells in zip(orbitals, matrices, self.shells, strict=True):
            edges = itertools.pairwise([0, *np.flatnonzero(np.diff(shells)) + 1, self.size])
            blocks = [self._diagonalise(vectors[:, a:b], matrix[a:b, a:b]) for a, b in edges]
            sets.append(jnp.concatenate(blocks, axis=1))
        return jnp.stack(sets)

    def _diagonalise(self, vectors: Array, matrix: Array) -> Array:
        if self.irreps is None:
            return matmul(vectors, jnp.linalg.eigh(matrix)[1])
        return matmul(vectors, block_eigenvectors(matrix, self.irreps.of(vectors))[1])

    def gap(self, orbitals: Orbitals, fock: Matrices) -> Scalar:
        """The lowest empty level less the highest filled one, for the spin where that is least."""
        gaps = [
            jnp.linalg.eigvalsh(matrix[n:, n:])[0] - jnp.linalg.eigvalsh(matrix[:n, :n])[-1]
            for matrix, n in zip(sandwich(orbitals, fock), self.occupied, strict=True)
            if 0 < n < self.size
        ]
        return jnp.min(jnp.array([jnp.inf, *gaps], fock.dtype))


class _FrameInField(Frame):
    irreps: Irreps | None = eqx.field()  # no longer static, since its flag may be traced

    def __init__(self, frame: Frame, irreps: Irreps) -> None:
        self.basis, self.dual, self.occupied = frame.basis, frame.dual, frame.occupied
        self.shared, self.quadratic, self.irreps = frame.shared, frame.quadratic, irreps


def _as_eigenvectors(vectors: Orbitals, matrices: Orbitals, shells: Any) -> Orbitals:
    """Give eigenvectors their derivative by perturbation theory, finite at degenerate levels.

    It leaves out rotations within a degenerate level of one shell, which D does not see.
    """

    def rule(vectors: Orbitals, inputs: tuple[Orbitals, Any], changes: Any) -> Orbitals:
        (matrices, shells), change = inputs, changes[0]
        levels = jnp.diagonal(sandwich(vectors, matrices), axis1=1, axis2=2)
        gaps = levels[:, None, :] - levels[:, :, None]
        gaps *= (shells[:, None] != shells[:, :, None]) | (jnp.abs(gaps) > epsilon(gaps) ** (1 / 3))
        return matmul(vectors, sandwich(vectors, change) * divide(1, gaps))

    return with_derivative(vectors, (matrices, shells), rule)
