"""`Auto`'s linear model of the residual r, and the step and the β that follow from it.

The pairs ΔX and ΔF lead from each earlier point to the current one. With G = ΔF - μ ΔX, the step is

    -ΔX γ + β (r - G γ),   where γ minimises |r - G γ|² + Σ (c γ_j |G_j| |ΔX_j| / extent)².

The shift μ is zero unless `flow.py` asks for one. A distant point says less about the Jacobian
here, so the second term damps each in proportion to its distance: c is `_CURVATURE`, and the extent
is the longest distance that the history has ever spanned. That also settles which point to believe
when they are dependent.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ...core.algebra import diagonal, divide, epsilon, inverse_lengths, matmul, sqrt
from ...core.derivatives import value_and_tangent, with_derivative
from ...core.scalars import Count, Flag, Real, Scalar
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


class Coefficients(NamedTuple):
    """Two combinations of the centred pairs.

    Attributes:
        gamma: γ.
        novel: The newest pair, less what the older ones explain. Every centred pair holds the
            newest one once, so a combination holds it Σγ times. With no shift, this one has the
            least |ΔF γ| for a given Σγ.
    """

    gamma: Gamma
    novel: Gamma


class Fit(eqx.Module):
    """The inner products among ΔX, ΔF and r: `xr[i]` is <ΔX_i, r>, and so on."""

    grams: Float[Array, "3 size size"]  # <ΔX_i, ΔX_j>, <ΔX_i, ΔF_j> and <ΔF_i, ΔF_j>
    xr: Float[Array, " size"]
    fr: Float[Array, " size"]
    rr: Scalar
    distances: Float[Array, " size"]
    extent: Scalar  # the longest distance that the history has ever spanned
    span: Scalar  # its present span; with pairs carried over, the way that their solves have come
    ridge: Float[Array, " size"]
    centring: Float[Array, "size size"]
    in_use: Bool[Array, " size"]
    is_own: Bool[Array, " size"]
    newest: Count

    @classmethod
    def of(cls, secants: Secants, xr: Array, fr: Array, rr: Scalar, extent: Scalar) -> "Fit":
        """From the products of the pairs as they are stored."""
        grams = jnp.stack([secants.grams[name][0] for name in ("xx", "xf", "ff")])
        in_use, is_carried = secants.ring.in_use, secants.is_carried
        grams = jnp.where(in_use[:, None] & in_use, grams, 0)
        centring = secants.centring_matrix(grams.dtype)
        grams = matmul(matmul(grams, centring).mT, centring).mT
        xr, fr = matmul(xr, centring), matmul(fr, centring)
        distances = sqrt(diagonal(grams[0]))
        span, moved = jnp.max(distances), jnp.max(jnp.where(is_carried, 0, distances))
        extent = jnp.maximum(extent, span)
        span = jnp.where(secants.ring.count > secants.own, extent, span)
        ridge = (_CURVATURE * divide(distances, extent)) ** 2
        ridge += is_carried * (_DRIFT * divide(moved, extent)) ** 2
        ridge += max(1e-10, 100 * epsilon(grams))
        slots = in_use, in_use & ~is_carried, secants.ring.slot(0)
        return cls(grams, xr, fr, rr, distances, extent, span, ridge, centring, *slots)

    @property
    def residual_grows(self) -> Flag:
        """Whether it grows along most steps, as with the other sign convention."""
        xf, ff = diagonal(self.grams[1]), diagonal(self.grams[2])
        return jnp.sum(divide(xf, sqrt(ff) * self.distances) - _FLIP * self.in_use) > 0

    @property
    def gain(self) -> Scalar:
        """|ΔF|/|ΔX|."""
        return sqrt(divide(diagonal(self.grams[2]).sum(), diagonal(self.grams[0]).sum()))

    def forms(self, gamma: Gamma) -> Float[Array, "3"]:
        """|ΔX γ|², <ΔX γ, ΔF γ> and |ΔF γ|²."""
        return jnp.sum(self.grams * gamma[:, None] * gamma, (1, 2))

    def _equations(self, shift: Real) -> tuple[Array, Gamma, Float[Array, "2 size"]]:
        """The matrix for columns of unit length, the scales that make them so, and both sides."""
        xx, xf, ff = self.grams
        gram = ff - shift * (xf + xf.T) + shift**2 * xx
        scales = inverse_lengths(gram)
        ridge = jnp.eye(len(gram), dtype=gram.dtype) * self.ridge
        sides = jnp.stack([self.fr - shift * self.xr, self.is_own])
        return scales[:, None] * gram * scales + ridge, scales, scales * sides

    def coefficients(self, shift: Real) -> Coefficients:
        matrix, scales, sides = self._equations(shift)
        return Coefficients(*(scales * solve_regular(matrix, sides.T).T))

    def with_derivatives(self, found: Coefficients, shift: Scalar) -> Coefficients:
        """For a γ that a loop has found at this shift, and a `novel` at none."""
        return with_derivative(found, (self, shift), _change_of_coefficients)

    def step(self, gamma: Gamma, shift: Scalar, beta: Scalar) -> Step:
        xx, xf, ff = self.forms(gamma)
        share = jnp.minimum(1, divide(_REACH * self.span, sqrt(xx), 1.0))
        # 1/μ is a time step of the flow, and β is one too.
        beta /= jnp.maximum(1, beta * shift)
        weight = 1 - beta * shift
        along_x, along_f = share * weight, share * beta
        with_r = matmul(gamma, along_x * self.xr + along_f * self.fr)
        square = along_x**2 * xx + 2 * along_x * along_f * xf + along_f**2 * ff
        square += beta**2 * self.rr - 2 * beta * with_r
        return Step(matmul(self.centring, share * gamma), weight, beta, sqrt(square))

    def next_beta(self, novel: Gamma, beta: Scalar) -> Scalar:
        """|β| for the part of the residual that the history cannot explain.

        The `novel` part of the newest pair shows how the residual responded to the last such step.
        β moves towards the value that would have left the least of it. Marks (J. Chem. Theory
        Comput. 17, 5715, 2021) predicts the step size from the last step too.
        """
        xx, xf, ff = self.forms(novel)
        ratio = sqrt(divide(xx, ff))
        cosine = jnp.maximum(jnp.abs(divide(xf, sqrt(xx) * sqrt(ff))), _LEAST_COSINE)
        # Where step and response point different ways, the Jacobian has a wide spectrum. A long
        # step stirs up its stiff end, which costs most once the history has begun to forget.
        target = ratio * cosine * jnp.where(jnp.all(self.in_use), cosine, 1)
        growth = jnp.sqrt(jnp.clip(divide(target, jnp.abs(beta), 1.0), _SHRINK**2, _GROW**2))
        on_plateau = self.grams[2, self.newest, self.newest] == 0
        smoothed = jnp.abs(beta) * jnp.where(on_plateau, _GROW, growth)
        # The first β was a guess, so it is replaced. The first pair's angle counts for less: an
        # inner solver that is still warming up turns the residual by itself.
        first = (jnp.sum(self.in_use) == 1) & (ratio > 0)
        return jnp.where(first, ratio * jnp.maximum(cosine, _LEAST_FIRST_COSINE), smoothed)


def pulls_back(forms: Float[Array, "3"]) -> Flag:
    """Whether ΔF γ points nearly opposite to ΔX γ, so that this one direction attracts."""
    xx, xf, ff = forms
    return xf < -_PULL * sqrt(xx) * sqrt(ff)


def _change_of_coefficients(found: Coefficients, inputs: Any, change: Any) -> Coefficients:
    def one(row: Count, coefficients: Gamma) -> Gamma:
        def missed(inputs: tuple[Fit, Scalar]) -> tuple[Gamma, Array, Gamma]:
            matrix, scales, sides = inputs[0]._equations(jnp.where(row == 0, inputs[1], 0))
            side = jnp.where(row == 0, sides[0], sides[1])
            return side - matmul(matrix, divide(coefficients, scales)), matrix, scales

        (_, matrix, scales), (rhs, _, _) = value_and_tangent(missed, inputs, change)
        return scales * solve_regular(matrix, rhs)

    return Coefficients(*jax.vmap(one)(jnp.arange(2), jnp.stack(found)))
