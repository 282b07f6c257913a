"""The default mixer: a regularised multisecant method that finds its own mixing parameter.

The step is y - ΔX γ + β (f - ΔF γ), with the pairs centred on the current point.

- γ is a least-squares fit. A distant point says less about the Jacobian here, so each is damped
  in proportion to its distance. That also settles which to believe when they are dependent.
- β acts on the part of the residual that the history cannot explain. The newest pair, less what
  the older ones explain, shows how the residual responded to the last such step, and β follows
  that. Marks (2021) predicts the step size from the last step too.
- A step after which the residual is not finite, or wildly different, is taken back.

Every rule compares like with like, so only the first trial step depends on units.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..core.algebra import divide, epsilon, inverse_lengths, matmul, real_dtype, sqrt, tree
from ..core.checks import require_count
from ..core.scalars import Scalar
from .anchor import Anchor
from .base import AbstractMixer
from .least_squares import solve_regular
from .secants import Secants
from .space import add

_FIRST_BETA = 0.6
_FIRST_STEP = 0.3  # the longest first step, relative to y
_WILD = 30.0  # a residual that changes by this factor is not learned from
_TIMID = 0.03  # nor is a first step that changes it by less than this share
_CURVATURE = 0.1  # the relative error of a secant that spans the whole path
_REACH = 10.0  # the longest predicted step over the distance that the history spans


class _Memory(eqx.Module):
    secants: Secants
    anchor: Anchor
    beta: Scalar
    retreat: Scalar  # the share of its step to keep if the next evaluation is not finite
    extent: Scalar  # the longest distance that the history has ever spanned


class Auto(AbstractMixer):
    """A mixer with nothing to tune. The history of a solve shows its β as `step_size`.

    Attributes:
        history: Past points to keep. Each takes two copies of y.
    """

    history: int = eqx.field(default=20, static=True)

    def __check_init__(self) -> None:
        require_count("history", self.history)

    def start(self, y: PyTree) -> tuple[_Memory, dict[str, Array]]:
        zero = jnp.zeros((), real_dtype(y))
        secants = Secants.empty(y, self.history, ("ff", "xf", "xx"))
        return _Memory(secants, Anchor.empty(y), zero, zero + 0.25, zero), {"step_size": zero}

    def propose(
        self, y: PyTree, residual: PyTree, memory: _Memory, precondition: Callable[[PyTree], PyTree]
    ) -> tuple[PyTree, _Memory, dict[str, Array]]:
        space, old, residual = self.space(y), memory.anchor, precondition(residual)
        new = Anchor(y, residual, space.square(residual).sum())
        broken = old.exists & ~jnp.isfinite(new.square)
        new = new.unless(broken, tree.replace(old, y=y))
        pair = old.pair(new)
        change = sqrt(divide(space.square(pair["f"]).sum(), old.square, 1.0))
        timid = (memory.secants.ring.count == 0) & (change < _TIMID)
        retry = old.exists & (broken | timid | (change > _WILD))
        factor = jnp.where(broken, memory.retreat, jnp.clip(divide(0.5, change, 1e4), 1e-3, 1e4))
        anchor = new.unless(retry, old)
        secants = memory.secants.push(space, pair, old.exists & ~retry)

        fit = _Fit(secants, memory.extent)
        relative = sqrt(divide(space.square(y).sum(), new.square))
        first = jnp.minimum(_FIRST_BETA, jnp.where(relative > 0, _FIRST_STEP * relative, 1))
        beta = jnp.where(old.exists, fit.next_beta(memory.beta), first)
        beta = jnp.where(retry, memory.beta * factor, beta)
        gamma = fit.coefficients(secants.against(space, "f", space.dual(anchor.residual)))
        proposal = secants.mix(anchor.y, anchor.residual, gamma, beta)
        y = tree.where(retry, add(old.y, factor, pair["x"]), proposal)
        retreat = jnp.where(broken, jnp.maximum(memory.retreat / 2, 1e-3), 0.25)
        return y, _Memory(secants, anchor, beta, retreat, fit.extent), {"step_size": beta}


class _Fit:
    """The damped least-squares problem over the centred pairs."""

    def __init__(self, secants: Secants, extent: Scalar) -> None:
        self.secants = secants
        self.ff, self.xf, self.xx = (secants.centred(name) for name in ("ff", "xf", "xx"))
        self.scales, self.distances = inverse_lengths(self.ff), sqrt(jnp.diag(self.xx))
        self.extent = jnp.maximum(extent, jnp.max(self.distances))
        ridge = (_CURVATURE * divide(self.distances, self.extent)) ** 2
        ridge += max(1e-10, 100 * epsilon(ridge))
        self.matrix = self.scales[:, None] * self.ff * self.scales + jnp.diag(ridge)

    def _solve(self, rhs: Array) -> Array:
        return self.scales * solve_regular(self.matrix, self.scales * rhs)

    def coefficients(self, products: Array) -> Array:
        """γ for a residual with these inner products with ΔF."""
        centring = self.secants.centring(products.dtype)
        centred = self._solve(matmul(products, centring))
        length = sqrt(_form(self.xx, centred))
        shrink = jnp.minimum(1, divide(_REACH * jnp.max(self.distances), length, 1.0))
        return matmul(centring, shrink * centred)

    def next_beta(self, beta: Scalar) -> Scalar:
        novel = self._solve(self.secants.ring.used)
        ff, xf, xx = (_form(gram, novel) for gram in (self.ff, self.xf, self.xx))
        # Where step and response point different ways, the Jacobian has a wide spectrum there,
        # and the stiff end of it must set the step.
        cosine = jnp.maximum(jnp.abs(divide(xf, sqrt(xx) * sqrt(ff))), 0.1)
        target = sqrt(divide(xx, ff)) * cosine**2
        size = jnp.abs(beta)
        smoothed = size * jnp.sqrt(jnp.clip(divide(target, size, 1.0), 1 / 16, 4))
        size = jnp.where((self.secants.ring.count == 1) & (target > 0), target, smoothed)
        # A residual that grows along most steps has the other sign convention.
        cosines = divide(jnp.diag(self.xf) * self.scales, self.distances)
        return jnp.where(jnp.sum(cosines) > 0.3 * self.secants.ring.count, -size, size)


def _form(matrix: Array, vector: Array) -> Scalar:
    return matmul(vector, matmul(matrix, vector))
