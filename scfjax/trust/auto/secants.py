"""What the builds so far have shown of the response of F.

Every build gives a pair (ΔD, Δ∇E), and so the response R along ΔD. In Hartree-Fock that holds
exactly and at every point, so nothing is ever out of date (the augmented Roothaan-Hall idea of Høst
and others, 2008). For any other energy a pair is doubted in proportion to its distance.
Pairs from an earlier problem count as farther away, in Hartree-Fock too.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ...core.algebra import Ring, epsilon, matmul, tree
from ...core.scalars import Flag, Real, Scalar
from ..energies import Matrices
from ..orbitals import sandwich
from .coarse_response import Response

_MISFIT = 0.3  # the relative error at which the pairs of an earlier problem are dropped
_OUT_OF_REACH = 1e6  # a distance at which a pair has no weight


class SecantPairs(eqx.Module):
    """Changes of D, of unit norm, and the changes of ∇E that go with them.

    The ring's rows are `changes`, `responses`, and their `distances` from the current point along
    the path. A slot that is not in use holds zeros.
    """

    ring: Ring

    @classmethod
    def empty(cls, history: int, like: Matrices) -> "SecantPairs":
        # The model works with several matrices of twice the history's size.
        workspace = 16 * history**2 * like.dtype.itemsize
        entry = {"changes": like, "responses": like, "distances": jnp.zeros((), like.dtype)}
        return cls(Ring.empty(entry, history, workspace))

    def push(
        self, change: Matrices, response: Matrices, span: Scalar, moved: Flag
    ) -> "SecantPairs":
        """Add a pair that was measured over the distance `span`; drop it if it is unusable."""
        size = tree.norm(change)
        usable = (size > epsilon(size) ** 0.6) & jnp.isfinite(size + response.sum())
        ring = self.farther(jnp.where(moved & usable, span, 0)).ring
        size = jnp.where(usable, size, 1)
        entry = {"changes": change / size, "responses": response / size, "distances": span / 2}
        entry = {name: jnp.where(usable, part, 0) for name, part in entry.items()}
        return SecantPairs(ring.write(entry).advance(usable))

    def farther(self, distance: Scalar) -> "SecantPairs":
        rows = self.ring.rows | {"distances": self.ring.rows["distances"] + distance}
        return SecantPairs(tree.replace(self.ring, rows=rows))

    def drop_unless_fitting(
        self, change: Matrices, response: Matrices, when: Flag
    ) -> "SecantPairs":
        """R is symmetric, so each pair's Δ∇E · `change` should be its ΔD · `response`."""
        expected, found = (
            matmul(self.ring.rows[name].reshape(self.ring.size, -1), new.ravel())
            for name, new in (("responses", change), ("changes", response))
        )
        misfit = tree.norm(expected - found) > _MISFIT * tree.norm(found)
        return self.farther(_OUT_OF_REACH * (when & misfit).astype(change.dtype))

    def in_basis(self, functions: Array) -> "SecantPairs":
        """In another orthonormal basis, whose functions are the columns."""
        rows = self.ring.rows
        turned = {name: sandwich(functions, rows[name]) for name in ("changes", "responses")}
        return SecantPairs(tree.replace(self.ring, rows=rows | turned))

    def forget(self, when: Flag) -> "SecantPairs":
        rows = tree.where(when, jax.tree.map(jnp.zeros_like, self.ring.rows), self.ring.rows)
        return SecantPairs(tree.replace(self.ring.forget(when), rows=rows))


class SecantBasis(NamedTuple):
    """An orthonormal basis U = T ΔD of the pairs' span, whose images are RU = T Δ∇E.

    The newest pair comes first, so that where pairs disagree it is believed.

    Attributes:
        transform: T.
        response: UᵀRU.
        orthogonal_size: |ΔD|² of the newest pair, of unit norm, outside the span of the others.
        orthogonal_response: R in that direction, less `coarse`: what the level shift should have
            been.
        coarse: A model of R for the rest of the space, if there is one.
    """

    pairs: SecantPairs
    transform: Float[Array, "history history"]
    response: Float[Array, "history history"]
    orthogonal_size: Scalar
    orthogonal_response: Scalar
    coarse: Response | None

    @classmethod
    def from_pairs(
        cls, pairs: SecantPairs, nonlinearity: Real, coarse: Response | None
    ) -> "SecantBasis":
        rows, count = pairs.ring.rows, pairs.ring.size
        changes, responses = (rows[name].reshape(count, -1) for name in ("changes", "responses"))
        newest_first = pairs.ring.slot(jnp.arange(count, dtype=jnp.int32))
        one = jnp.eye(count, dtype=changes.dtype)
        doubt = (nonlinearity * rows["distances"]) ** 2
        gram = matmul(changes, changes.T) + one * (max(1e-8, 1e3 * epsilon(one)) + doubt)
        gram, cross = (
            m[newest_first][:, newest_first] for m in (gram, matmul(changes, responses.T))
        )

        # Gram-Schmidt, as Cholesky's factor. Each entry of UᵀRU is taken from the newer image.
        transform = solve_triangular(jnp.linalg.cholesky(gram), one, lower=True)
        lower = jnp.tril(matmul(transform, matmul(cross, transform.T)))
        # The first column of the inverse Gram matrix combines the pairs into the novel direction.
        novel = matmul(transform.T, transform[:, 0])
        unexplained = matmul(novel, matmul(cross, novel))
        if coarse is not None:
            direction = _combine(jnp.zeros_like(novel).at[newest_first].set(novel), rows["changes"])
            unexplained -= tree.dot(direction, coarse(direction))
        return cls(
            pairs,
            jnp.zeros_like(one).at[:, newest_first].set(transform),
            lower + jnp.tril(lower, -1).T,
            1 / novel[0],
            unexplained / novel[0],
            coarse,
        )

    def project_out(self, matrices: Matrices) -> Matrices:
        """(1 - UUᵀ) `matrices`."""
        changes = self.pairs.ring.rows["changes"]
        along = matmul(self.transform, matmul(changes.reshape(len(changes), -1), matrices.ravel()))
        return matrices - _combine(matmul(along, self.transform), changes)


def _combine(weights: Float[Array, " history"], rows: Array) -> Matrices:
    return jnp.tensordot(weights, rows, 1, precision="highest")
