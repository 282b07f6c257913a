"""A second-order model of the energy in the angles x: g·x + ½ x·Hx.

H = H₀ + JᵀRJ. The part at fixed F, H₀, is known; J turns angles into a change of D; and the
response R is known only on the span U of the pairs. Elsewhere it is guessed to be a constant, the
level shift μ:

    R ≈ μ + W Uᵀ + U Wᵀ - U (UᵀRU + μ) Uᵀ,   with W = RU.

This is exact on U, on either side. With u = JᵀU, v = JᵀW and B = UᵀRU + μ,

    H ≈ M + v uᵀ + u vᵀ - u B uᵀ,

where M is the diagonal of H₀ + μ JᵀJ, kept above a floor. In the scaled angles √M x, H is 1 plus a
matrix of low rank, and the trust region is a ball. These are Eqs. 5 and 6 of
docs/methods/trust.md. A coarse model of R outside U adds a few rows to u and v, at no build.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Float

from ...core.algebra import divide, epsilon, matmul, sqrt, tree
from ...core.derivatives import known_value
from ...core.scalars import Real, Scalar
from ..energies import Matrices
from ..orbitals import Angles, Rotations, sandwich
from .coarse_response import Response
from .secants import SecantBasis

_NEWTON_STEPS = 30  # a few will do, unless the softest axis has next to no slope
_PROBES = 6  # uses of the coarse response for one step
_EXHAUSTED = 0.03  # a new Lanczos vector this short is not scaled up, since it may be rounding


class Step(NamedTuple):
    angles: Angles
    length: Scalar  # in the scaled angles
    linear: Scalar  # g·x
    quadratic: Scalar  # ½ x·Hx

    def gain(self, share: Scalar | float = 1.0) -> Scalar:
        """The reduction of the energy that the model predicts for a share of the step."""
        return -share * (self.linear + share * self.quadratic)


class _Scaled(NamedTuple):
    """√M, and g, u, v and B in the scaled angles."""

    root: Angles
    columns: Float[Array, "rank angles"]  # g, then the rows of u and of v
    b: Float[Array, "history history"]

    def times(self, x: Angles) -> Angles:
        """Hx, by Eq. 6."""
        u, v = jnp.split(self.columns[1:], 2)
        along = matmul(u, x)
        mixed = matmul(v, x) - matmul(self.b + self.b.T, along) / 2
        return x + matmul(along, v) + matmul(mixed, u)


class Model(NamedTuple):
    """The scaled H on the span of g, u and v, in its principal axes. Outside that span it is 1.

    The axes are not unique, so only `scaled` has a derivative.
    """

    scaled: _Scaled
    basis: Float[Array, "angles rank"]
    axes: Float[Array, "rank rank"]  # in that basis
    curvatures: Float[Array, " rank"]  # ascending
    slopes: Float[Array, " rank"]

    @classmethod
    def of(
        cls,
        rotations: Rotations,
        fock: Matrices,
        secants: SecantBasis,
        shift: Scalar,
        least_gap: Real,
    ) -> "Model":
        diagonal, u, v, b = _hessian(rotations, fock, secants, shift, least_gap)
        root = jnp.sqrt(diagonal)
        scaled = _Scaled(root, jnp.concatenate([rotations.gradient(fock)[None], u, v]) / root, b)
        if secants.coarse is not None:
            scaled = _add_coarse_response(scaled, rotations, secants, secants.coarse)
        (_, columns, b), count = tree.stop_gradient(scaled), len(scaled.b)
        basis, coordinates = jnp.linalg.qr(columns.T)
        g, u, v = coordinates[:, 0], coordinates[:, 1 : count + 1], coordinates[:, count + 1 :]
        half = matmul(v - matmul(u, b) / 2, u.T)
        curvatures, axes = jnp.linalg.eigh(jnp.eye(len(g), dtype=g.dtype) + half + half.T)
        return cls(scaled, basis, axes, curvatures, matmul(g, axes))

    def minimise(self, radius: Scalar) -> Step:
        """x = -(H + λ)⁻¹ g, with the least λ that makes H + λ positive and |x| ≤ `radius`."""
        fixed, reach = tree.stop_gradient((self, radius))
        damping = _damping(self.slopes, self._positive_curvatures, reach)
        x = -self.slopes / (self._positive_curvatures + damping)
        angles = self._from_axes(x) / fixed.scaled.root
        terms = matmul(self.slopes, x), jnp.sum(self.curvatures * x * x) / 2
        step, found = Step(angles, sqrt(jnp.sum(x * x)), *terms), (fixed, x, damping)
        return known_value(step, _newton_correction, (self.scaled, radius), found, stationary=False)

    @property
    def _positive_curvatures(self) -> Float[Array, " rank"]:
        return self.curvatures - jnp.minimum(self.curvatures[0], 0)

    def _from_axes(self, x: Float[Array, " rank"]) -> Angles:
        return matmul(self.basis, matmul(self.axes, x))


def _least_damping(like: Array) -> float:
    return 1e4 * epsilon(like)


def _damping(slopes: Array, curvatures: Array, radius: Scalar) -> Scalar:
    """Newton's method on 1/|x| = 1/radius, which rises to the root (Moré and Sorensen, 1983).

    λ must be exact: one picked from a list would make the whole solve jump with its inputs.
    """

    def newton_step(_: int, damping: Scalar) -> Scalar:
        squares = (slopes / (curvatures + damping)) ** 2
        excess = jnp.maximum(sqrt(squares.sum()) / radius - 1, 0)
        return damping + excess * divide(squares.sum(), jnp.sum(squares / (curvatures + damping)))

    too_little = jnp.max(jnp.abs(slopes) / radius - curvatures, initial=_least_damping(radius))
    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, too_little)


def _newton_correction(moving: tuple[_Scaled, Scalar], found: tuple[Model, Array, Scalar]) -> Step:
    """One Newton correction of the step and of λ, which has the step's first derivative."""
    (scaled, radius), (model, on_axes, damping) = moving, found
    x, softest = model._from_axes(on_axes), matmul(model.basis, model.axes[:, 0])
    g, lowest = scaled.columns[0], matmul(softest, scaled.times(softest))
    total = damping - jnp.where(model.curvatures[0] < 0, lowest, 0)
    residual = scaled.times(x) + total * x + g
    residual -= jax.lax.stop_gradient(residual)
    within = matmul(matmul(residual, model.basis), model.axes)
    change = -model._from_axes(
        within / (model._positive_curvatures + damping) - within / (1 + total)
    )
    change -= residual / (1 + total)

    # A step that ends on the boundary stays there, as λ moves it along (H + λ)⁻¹x.
    along = model._from_axes(on_axes / (model._positive_curvatures + damping))
    overshoot = matmul(x, change) - (radius**2 - jax.lax.stop_gradient(radius**2)) / 2
    bounded = damping > _least_damping(damping)
    x += change - along * divide(overshoot, matmul(x, along) * bounded)
    return Step(x / scaled.root, tree.norm(x), matmul(g, x), matmul(x, scaled.times(x)) / 2)


def _add_coarse_response(
    scaled: _Scaled, rotations: Rotations, secants: SecantBasis, coarse: Response
) -> _Scaled:
    """Pairs of the coarse response outside U, along the Lanczos vectors of the whole H from g."""

    def probe(known: tuple[Angles, Angles], number: Array) -> tuple[tuple[Angles, Angles], Any]:
        x, earlier = known[0], known[1].at[number].set(known[0])
        change = secants.project_out(rotations.density_change(x / scaled.root))
        pair = jnp.stack([change, secants.project_out(coarse(change))])
        angles = rotations.pull_back(pair) / scaled.root
        image = scaled.times(x) + angles[1]
        image -= matmul(matmul(earlier, image), earlier)
        onward = image / jnp.sqrt(jnp.sum(image**2) + _EXHAUSTED**2)
        return (onward, earlier), (pair.reshape(2, -1), angles)

    g, (old_u, old_v) = scaled.columns[0], jnp.split(scaled.columns[1:], 2)
    start = divide(g, tree.norm(g)), jnp.zeros((_PROBES, len(g)), g.dtype)
    pairs, angles = jax.lax.scan(probe, start, jnp.arange(_PROBES))[1]
    changes, responses, one = pairs[:, 0], pairs[:, 1], jnp.eye(_PROBES, dtype=g.dtype)
    gram = matmul(changes, changes.T) + max(1e-6, 1e3 * epsilon(g)) * one
    transform = solve_triangular(jnp.linalg.cholesky(gram), one, lower=True)
    u, v = matmul(transform, angles.swapaxes(0, 1))
    b = sandwich(transform.T, matmul(changes, responses.T))
    columns = jnp.concatenate([g[None], old_u, u, old_v, v])
    return _Scaled(scaled.root, columns, block_diag(scaled.b, b))


def _hessian(
    rotations: Rotations, fock: Matrices, secants: SecantBasis, shift: Scalar, least_gap: Real
) -> tuple[Angles, Angles, Angles, Float[Array, "history history"]]:
    """M, u, v and B of Eq. 6, with a row of u and v for each pair."""
    rows, metric = secants.pairs.ring.rows, rotations.metric
    u = matmul(secants.transform, rotations.pull_back(rows["changes"]))
    v = matmul(secants.transform, rotations.pull_back(rows["responses"]))
    b = secants.response + shift * jnp.eye(len(u), dtype=u.dtype)
    gaps = rotations.fixed_fock_diagonal(fock) + shift * metric
    diagonal = rotations.floor_gaps(gaps, least_gap)

    # What M leaves out of H₀ + μ JᵀJ is put back along the explored angles.
    along = u / metric
    if rotations.frame.shared:
        known = rotations.fixed_fock_hessian(fock, along) + shift * u
    else:
        known = gaps * along
    left_out = known - diagonal * along
    return diagonal, u, v + left_out, b + matmul(along, left_out.T)
