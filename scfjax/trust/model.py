"""A second-order model of the energy, from the builds made so far.

The orbital Hessian is a part at fixed F, which is known, plus the response of F. Every build
gives a pair (ΔD, ΔF), and so the response along ΔD. In Hartree-Fock that holds exactly and at
every point, so nothing is ever out of date (the augmented Roothaan-Hall idea of Høst and others,
2008). The model is exact on the span of the pairs, on either side. Only in the directions that no
pair has explored does it guess the response, as a constant: a level shift that acts there alone.
"""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ..core.algebra import Ring, divide, epsilon, matmul, sqrt, tree
from ..core.scalars import Flag, Scalar
from .energies import Matrices
from .frame import Frame, Point
from .rotations import Angles, Rotations

_LEAST_GAP = 0.1  # Hartree; the floor of the scaling that defines the trust region's norm
_NONLINEARITY = 0.1  # the relative error of a pair at unit distance, if E is not quadratic


class Pairs(eqx.Module):
    """Changes of D, of unit norm, and the changes of ∇E that go with them.

    The ring's rows are `changes`, `responses`, and their `distances` from the current point along
    the path. A slot that is not in use holds zeros.
    """

    ring: Ring

    @classmethod
    def empty(cls, history: int, like: Matrices) -> "Pairs":
        # The model works with several matrices of twice the history's size.
        workspace = 16 * history**2 * like.dtype.itemsize
        entry = {"changes": like, "responses": like, "distances": jnp.zeros((), like.dtype)}
        return cls(Ring.empty(entry, history, workspace))

    def push(self, change: Matrices, response: Matrices, span: Scalar, moved: Flag) -> "Pairs":
        """Add a pair that was measured over the distance `span`; drop it if it is unusable."""
        size, rows = tree.norm(change), self.ring.rows
        usable = (size > epsilon(size) ** 0.6) & jnp.isfinite(size + response.sum())
        farther = rows["distances"] + jnp.where(moved & usable, span, 0)
        ring = tree.replace(self.ring, rows=rows | {"distances": farther})
        entry = {"changes": change / size, "responses": response / size, "distances": span / 2}
        entry = {name: jnp.where(usable, part, 0) for name, part in entry.items()}
        return Pairs(ring.write(entry).advance(usable))


class Span:
    """The pairs, made orthonormal newest first, so that where they disagree the newest is believed.

    Attributes:
        novel_size: |ΔD|² of the newest pair, of unit norm, outside the span of the others.
        novel_response: Its response there: what the level shift should have been.
    """

    def __init__(self, frame: Frame, pairs: Pairs) -> None:
        rows, count = pairs.ring.rows, pairs.ring.size
        order, dtype = pairs.ring.slot(jnp.arange(count, dtype=jnp.int32)), rows["distances"].dtype
        flat, images = (rows[name].reshape(count, -1) for name in ("changes", "responses"))
        doubt = 0 if frame.quadratic else (_NONLINEARITY * rows["distances"]) ** 2
        ridge = jnp.diag(jnp.full(count, max(1e-8, 1e3 * epsilon(flat)), dtype) + doubt)
        gram = (matmul(flat, flat.T) + ridge)[order][:, order]
        cross = matmul(flat, images.T)[order][:, order]
        one = jnp.eye(count, dtype=dtype)
        inverse = solve_triangular(jnp.linalg.cholesky(gram), one, lower=True)
        novel = matmul(inverse.T, inverse[:, 0])
        self.novel_size = 1 / novel[0]
        self.novel_response = matmul(novel, matmul(cross, novel)) * self.novel_size
        inner = jnp.tril(matmul(inverse, matmul(cross, inverse.T)))
        self.pairs, self.inner = pairs, inner + jnp.tril(inner, -1).T
        self.transform = jnp.zeros_like(inverse).at[:, order].set(inverse)


class Model:
    """g·x + ½ x·Hx in angles scaled by the root of the gaps, where H is 1 plus a low rank."""

    def __init__(self, rotations: Rotations, point: Point, span: Span, shift: Scalar) -> None:
        frame, count, dtype = rotations.frame, span.inner.shape[0], shift.dtype
        rings = (span.pairs.ring.rows[name] for name in ("changes", "responses"))
        u, w = (matmul(span.transform, rotations.pull_back(ring)) for ring in rings)
        inner = span.inner + shift * jnp.eye(count, dtype=dtype)
        metric = rotations.metric
        diagonal = rotations.fixed_fock_diagonal(point.fock) + shift * metric
        scaling = jnp.maximum(diagonal, _LEAST_GAP * frame.occupancy * metric)
        # What the scaling leaves out of the known part is put back on the explored directions.
        explored = u / metric
        if frame.shared:
            known = rotations.fixed_fock_hessian(point.fock, explored) + shift * u
        else:
            known = diagonal * explored
        rest = known - scaling * explored
        w, inner = w + rest, inner + matmul(explored, rest.T)

        self.gradient = frame.occupancy * rotations.pull_back(point.fock)
        self.root = jnp.sqrt(scaling)
        q, r = jnp.linalg.qr((jnp.concatenate([self.gradient[None], u, w]) / self.root).T)
        u, w = r[:, 1 : count + 1], r[:, count + 1 :]
        half = matmul(w - matmul(u, inner) / 2, u.T)
        self.curvatures, self._axes = jnp.linalg.eigh(
            jnp.eye(r.shape[0], dtype=dtype) + half + half.T
        )
        self._q, self._slopes = q, matmul(r[:, 0], self._axes)

    def _to_angles(self, x: Array) -> Angles:
        return matmul(self._q, matmul(self._axes, x)) / self.root

    def minimise(self, radius: Scalar) -> tuple[Angles, Scalar, Scalar, Scalar]:
        """The best step within the radius, its length, and the model's two terms there."""
        tiny = 1e4 * epsilon(radius)
        lifted = self.curvatures - jnp.minimum(self.curvatures[0], 0)
        # The length falls as the damping rises, so a fine scan finds the least that will do.
        largest = jnp.maximum(tree.norm(self._slopes) / radius, tiny)
        dampings = tiny * (largest / tiny) ** jnp.linspace(0, 1, 400, dtype=radius.dtype)
        lengths = jnp.sum((self._slopes / (lifted + dampings[:, None])) ** 2, axis=1)
        damping = jnp.min(jnp.where(lengths <= radius**2, dampings, largest))
        x = -self._slopes / (lifted + damping)
        terms = matmul(self._slopes, x), jnp.sum(self.curvatures * x * x) / 2
        return self._to_angles(x), sqrt(jnp.sum(x * x)), *terms

    def precondition(self, residual: Angles, eigenvalue: Scalar) -> Angles:
        """A positive definite stand-in for (H - eigenvalue)⁻¹."""
        scaled = residual / self.root
        softness = divide(1, jnp.abs(self.curvatures) + 0.003 + jnp.maximum(-eigenvalue, 0) / 2)
        along = matmul(matmul(scaled, self._q), self._axes)
        return scaled / self.root + self._to_angles((softness - 1) * along)
