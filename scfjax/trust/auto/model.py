"""A second-order model of the energy in the angles x: g·x + ½ x·Hx.

H = H₀ + JᵀRJ. The part at fixed F, H₀, is known; J turns angles into a change of D; and the
response R is known only on the span U of the pairs. Elsewhere it is guessed to be a constant, the
level shift μ:

    R ≈ μ + W Uᵀ + U Wᵀ - U (UᵀRU + μ) Uᵀ,   with W = RU.                                    (1)

This is exact on U, on either side. With u = JᵀU, w = JᵀW and B = UᵀRU + μ,

    H ≈ M + w uᵀ + u wᵀ - u B uᵀ,                                                            (2)

where M is the diagonal of H₀ + μ JᵀJ, kept above a floor. In the scaled angles √M x, H is 1 plus a
matrix of low rank, and the trust region is a ball.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import epsilon, matmul, sqrt, tree
from ...core.scalars import Scalar
from ..energies import Matrices
from ..rotations import Angles, Rotations
from .pairs import Explored


class Step(NamedTuple):
    angles: Angles
    length: Scalar  # in the scaled angles
    linear: Scalar  # g·x
    quadratic: Scalar  # ½ x·Hx

    def gain(self, share: Scalar | float = 1.0) -> Scalar:
        """The reduction of the energy that the model predicts for a share of the step."""
        return -share * (self.linear + share * self.quadratic)


class Model(NamedTuple):
    """The scaled H on the span of g, u and w, in its principal axes. Outside that span it is 1."""

    root: Angles  # √M
    basis: Float[Array, "angles rank"]
    axes: Float[Array, "rank rank"]  # in that basis
    curvatures: Float[Array, " rank"]  # ascending
    slopes: Float[Array, " rank"]

    @classmethod
    def of(cls, rotations: Rotations, fock: Matrices, explored: Explored, shift: Scalar) -> "Model":
        diagonal, u, w, b = _hessian(rotations, fock, explored, shift)
        root, count = jnp.sqrt(diagonal), len(b)
        columns = jnp.concatenate([rotations.gradient(fock)[None], u, w]) / root
        basis, coordinates = jnp.linalg.qr(columns.T)
        g, u, w = coordinates[:, 0], coordinates[:, 1 : count + 1], coordinates[:, count + 1 :]
        half = matmul(w - matmul(u, b) / 2, u.T)
        curvatures, axes = jnp.linalg.eigh(jnp.eye(len(g), dtype=g.dtype) + half + half.T)
        return cls(root, basis, axes, curvatures, matmul(g, axes))

    def minimise(self, radius: Scalar) -> Step:
        """x = -(H + λ)⁻¹ g, with the least λ that makes H + λ positive and |x| ≤ `radius`."""
        tiny = 1e4 * epsilon(radius)
        lifted = self.curvatures - jnp.minimum(self.curvatures[0], 0)
        # The length falls as λ rises, so a fine scan finds the least that will do.
        largest = jnp.maximum(tree.norm(self.slopes) / radius, tiny)
        dampings = tiny * (largest / tiny) ** jnp.linspace(0, 1, 400, dtype=radius.dtype)
        squares = jnp.sum((self.slopes / (lifted + dampings[:, None])) ** 2, axis=1)
        x = -self.slopes / (lifted + jnp.min(jnp.where(squares <= radius**2, dampings, largest)))
        angles = matmul(self.basis, matmul(self.axes, x)) / self.root
        terms = matmul(self.slopes, x), jnp.sum(self.curvatures * x * x) / 2
        return Step(angles, sqrt(jnp.sum(x * x)), *terms)


def _hessian(
    rotations: Rotations, fock: Matrices, explored: Explored, shift: Scalar
) -> tuple[Angles, Angles, Angles, Float[Array, "history history"]]:
    """M, u, w and B of Eq. 2, with a row of u and w for each pair."""
    rows, metric = explored.pairs.ring.rows, rotations.metric
    u = matmul(explored.transform, rotations.pull_back(rows["changes"]))
    w = matmul(explored.transform, rotations.pull_back(rows["responses"]))
    b = explored.response + shift * jnp.eye(len(u), dtype=u.dtype)
    gaps = rotations.fixed_fock_diagonal(fock) + shift * metric
    diagonal = rotations.floored(gaps)

    # What M leaves out of H₀ + μ JᵀJ is put back along the explored angles.
    along = u / metric
    if rotations.frame.shared:
        known = rotations.fixed_fock_hessian(fock, along) + shift * u
    else:
        known = gaps * along
    left_out = known - diagonal * along
    return diagonal, u, w + left_out, b + matmul(along, left_out.T)
