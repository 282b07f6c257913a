"""`Auto`'s linear model of the residual r, and the step and the β that follow from it.

The pairs ΔX and ΔF lead from each earlier point to the current one. With G = ΔF - μ ΔX, the step is

    -ΔX γ + β (r - G γ),   where γ minimises |r - G γ|² + Σ (c γ_j |G_j| |ΔX_j| / extent)².

The shift μ is zero unless `flow.py` asks for one. A distant point says less about the Jacobian
here, so the second term damps each in proportion to its distance: c is `_CURVATURE`, and the extent
is the longest distance that the history has ever spanned. That also settles which point to believe
when they are dependent.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ...core.algebra import divide, epsilon, inverse_lengths, matmul, sqrt
from ...core.scalars import Count, Flag, Scalar
from ..anchor import Anchor
from ..least_squares import solve_regular
from ..secants import Gamma, Secants
from ..space import add, unflatten
from .products import saves_passes

_CURVATURE = 0.7  # the relative error of a secant that spans the whole path
_DRIFT = 10.0  # that of a secant from an earlier map, after a move as long as the whole path
_FLIP = 0.3  # the mean cosine between steps and responses above which the sign is the other one
_PULL = 0.9  # the least cosine between an attracting step and its reversed response
_LEAST_COSINE, _LEAST_FIRST_COSINE = 0.1, 0.5
_SHRINK, _GROW = 1 / 4, 2.0  # the most that β changes in a step
_REACH = 10.0  # the longest predicted step over the distance that the history spans
_FUSED = 12  # pairs; up to this many are summed in one pass, with nothing stored in between


class Step(NamedTuple):
    """-`weight` ΔX γ + `beta` (r - ΔF γ), with γ for the pairs as they are stored."""

    gamma: Gamma
    weight: Scalar
    beta: Scalar
    length: Scalar

    def at_most(self, length: Scalar) -> "Step":
        cut = length < self.length
        share = divide(jnp.where(cut, length, 1), jnp.where(cut, self.length, 1))
        return Step(self.gamma, *(share * x for x in self[1:]))

    @property
    def shares(self) -> Array:
        """Of ΔX, ΔF and r."""
        return jnp.concatenate(
            [-self.weight * self.gamma, -self.beta * self.gamma, self.beta[None]]
        )

    def apply(self, secants: Secants, start: Anchor) -> PyTree:
        if saves_passes(secants) and secants.ring.size <= _FUSED:
            rows = [secants.ring.at(i)[name] for name in "xf" for i in range(secants.ring.size)]
            terms = [*(unflatten(row, start.y) for row in rows), start.residual]
            step = jax.tree.map(lambda *v: sum(map(jnp.multiply, self.shares, v)), *terms)
            return add(start.y, 1, step)
        y = add(start.y, self.weight, secants.predicted_step(start.y, self.gamma))
        return add(y, self.beta, secants.unexplained_residual(start.residual, self.gamma))


class Fit(eqx.Module):
    """The inner products among ΔX, ΔF and r: `xf[i, j]` is <ΔX_i, ΔF_j>, and so on."""

    xx: Float[Array, "size size"]
    xf: Float[Array, "size size"]
    ff: Float[Array, "size size"]
    xr: Float[Array, " size"]
    fr: Float[Array, " size"]
    rr: Scalar
    extent: Scalar  # the longest distance that the history has ever spanned
    centring: Float[Array, "size size"]
    in_use: Bool[Array, " size"]
    is_carried: Bool[Array, " size"]
    newest: Count

    @classmethod
    def of(cls, secants: Secants, xr: Array, fr: Array, rr: Scalar, extent: Scalar) -> "Fit":
        """From the products of the pairs as they are stored."""
        xx, xf, ff = (secants.centred_gram(name) for name in ("xx", "xf", "ff"))
        centring, ring = secants.centring_matrix(xx.dtype), secants.ring
        xr, fr = matmul(xr, centring), matmul(fr, centring)
        extent = jnp.maximum(extent, sqrt(jnp.max(jnp.diag(xx))))
        return cls(
            xx, xf, ff, xr, fr, rr, extent, centring, ring.in_use, secants.is_carried, ring.slot(0)
        )

    @property
    def distances(self) -> Float[Array, " size"]:
        return sqrt(jnp.diag(self.xx))

    @property
    def span(self) -> Scalar:
        """With pairs that were carried over, it is the way that their solves have come."""
        return jnp.where(self.is_carried.any(), self.extent, jnp.max(self.distances))

    @property
    def residual_grows(self) -> Flag:
        """Whether it grows along most steps, as with the other sign convention."""
        cosines = divide(jnp.diag(self.xf) * inverse_lengths(self.ff), self.distances)
        return jnp.sum(cosines) > _FLIP * jnp.sum(self.in_use)

    def length(self, gamma: Gamma) -> Scalar:
        """|ΔX γ|."""
        return sqrt(_form(self.xx, gamma))

    def pulls_back(self, gamma: Gamma) -> Flag:
        """Whether ΔF γ points nearly opposite to ΔX γ, so that this one direction attracts."""
        response = sqrt(_form(self.ff, gamma))
        return _form(self.xf, gamma) < -_PULL * self.length(gamma) * response

    def _solve(self, gram: Float[Array, "size size"], rhs: Array) -> Gamma:
        scales = inverse_lengths(gram)
        ridge = (_CURVATURE * divide(self.distances, self.extent)) ** 2
        moved = jnp.max(jnp.where(self.is_carried, 0, self.distances))
        ridge += self.is_carried * (_DRIFT * divide(moved, self.extent)) ** 2
        ridge += max(1e-10, 100 * epsilon(gram))
        matrix = scales[:, None] * gram * scales + jnp.diag(ridge)
        return scales * solve_regular(matrix, scales * rhs)

    def gamma(self, shift: Scalar) -> Gamma:
        gram = self.ff - shift * (self.xf + self.xf.T) + shift**2 * self.xx
        return self._solve(gram, self.fr - shift * self.xr)

    def step(self, shift: Scalar, beta: Scalar) -> Step:
        gamma = self.gamma(shift)
        gamma *= jnp.minimum(1, divide(_REACH * self.span, self.length(gamma), 1.0))
        # 1/μ is a time step of the flow, and β is one too.
        beta /= jnp.maximum(1, beta * shift)
        weight = 1 - beta * shift
        square = (
            weight**2 * _form(self.xx, gamma)
            + beta**2 * (self.rr - 2 * matmul(gamma, self.fr) + _form(self.ff, gamma))
            - 2 * weight * beta * (matmul(gamma, self.xr) - _form(self.xf, gamma))
        )
        return Step(matmul(self.centring, gamma), weight, beta, sqrt(square))

    def next_beta(self, beta: Scalar) -> Scalar:
        """|β| for the part of the residual that the history cannot explain.

        The newest pair, less what the older ones explain, shows how the residual responded to the
        last such step. β moves towards the value that would have left the least of it. Marks
        (J. Chem. Theory Comput. 17, 5715, 2021) predicts the step size from the last step too.
        """
        # Every centred pair holds the newest one once, so a combination holds it Σγ times. This
        # one has the least |ΔF γ| for a given Σγ.
        novel = self._solve(self.ff, self.in_use & ~self.is_carried)
        ff, xf, xx = (_form(gram, novel) for gram in (self.ff, self.xf, self.xx))
        ratio = sqrt(divide(xx, ff))
        cosine = jnp.maximum(jnp.abs(divide(xf, sqrt(xx) * sqrt(ff))), _LEAST_COSINE)
        # Where step and response point different ways, the Jacobian has a wide spectrum. A long
        # step stirs up its stiff end, which costs most once the history has begun to forget.
        target = ratio * cosine * jnp.where(jnp.all(self.in_use), cosine, 1)
        growth = jnp.sqrt(jnp.clip(divide(target, jnp.abs(beta), 1.0), _SHRINK**2, _GROW**2))
        on_plateau = self.ff[self.newest, self.newest] == 0
        smoothed = jnp.abs(beta) * jnp.where(on_plateau, _GROW, growth)
        # The first β was a guess, so it is replaced. The first pair's angle counts for less: an
        # inner solver that is still warming up turns the residual by itself.
        first = (jnp.sum(self.in_use) == 1) & (ratio > 0)
        return jnp.where(first, ratio * jnp.maximum(cosine, _LEAST_FIRST_COSINE), smoothed)


def _form(matrix: Float[Array, "size size"], vector: Gamma) -> Scalar:
    return matmul(vector, matmul(matrix, vector))
