"""Whether a Jacobian J is singular at a root, and why.

The root is not exact, so neither is a null vector. Take the unit vector ℓ with the least |Jᵀℓ|, and
call that σ. There are four cases:

- Isolated: σ is more than rounding and the residual explain, or is small only as a matter of units.
- A law: the terms of Jᵀℓ cancel, here and elsewhere. The map conserves ℓ·y.
- A gauge: Jᵀℓ vanishes only here, so ℓ turns with y.
- A fold: σ would change much on the way to the exact root.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..algebra import diagonal, divide, epsilon, matmul, tree
from ..control import only_if
from ..krylov import Vector, conjugate_residual, gram_matrix, lengths
from ..scalars import Flag, Scalar
from .jacobian import Equation, Sizes, noise
from .linear_maps import as_real_vector, partition_by_tangent
from .linear_solver import Conditioning, LinearSolver

_MISS = 1e-3  # the chance that a random vector is too nearly in the range to show a null space
_ROUNDING = 30  # the error of a product with J, in units of ε|J|
_CURVATURE = 30  # along a gauge, σ is at most this times |r|/|y|
_CANCELLED = 1e-6  # the share of its terms that Jᵀℓ keeps under a law
_NUDGE = 1e-2  # how far from the start "elsewhere" is, as a share of each entry
_FOLD = 0.25  # the change of σ, within the root's error bar, that leaves the derivative unknown
_LEAK = 1e-3  # the share of ∂r outside the range of J that breaks a law


class Diagnosis(eqx.Module):
    """What `diagnose` has learned.

    Attributes:
        singular: Whether there is a law or a gauge.
        gauge: Whether it is the latter.
        fold: Whether J is regular, but too poorly known.
        softest: ℓ.
        least: σ, and no less than its own error.
        sizes: Of J and P.
        error: That of the residual itself.
    """

    singular: Any  # a `Flag`, or False once `settled`
    gauge: Flag
    fold: Flag
    softest: Vector
    least: Scalar
    sizes: Sizes
    error: Scalar

    def settled(self) -> "Diagnosis":
        """Outside `jit` the values are known. This tells the next trace if J is regular."""
        return self if self.singular else tree.replace(self, singular=False)

    @property
    def inexactness(self) -> Scalar:
        """At a singular root, the share by which a system that should be consistent may miss."""
        return jnp.minimum(divide(self.least, self.sizes.norm, 1.0), 1e-3)

    @property
    def null_below(self) -> Scalar:
        """Well above σ, if that stands for zero."""
        return jnp.where(self.singular, 10 * self.least, epsilon(self.least) * self.sizes.norm)

    def conditioning(self, scale: Scalar) -> Conditioning:
        """For a right-hand side that was made of terms of this size."""
        return Conditioning(
            null_below=self.null_below,
            leftover=jnp.minimum(1e3 * self.inexactness, 1e-3) * scale + 10 * self.error,
            negligible=jnp.where(self.singular, self.inexactness * scale, 0),
            rounding=_ROUNDING * epsilon(scale) * self.sizes.norm,
            # Beside a null space the next singular value is not known, so assume a small one.
            least=jnp.where(self.singular, _CANCELLED * self.sizes.norm, self.least),
        )


def diagnose(
    equation: Equation, y: Vector, params: Any, solver: LinearSolver, *, closely: bool = True
) -> Diagnosis:
    """Solve roughly with Jᵀ for a random vector. If J is singular, that runs into a null vector.

    Unless it looks `closely`, any J that is in doubt is called singular.
    """
    jacobian, start, eps = equation.jacobian_at(y, params), equation.start(params), epsilon(y)
    back, sizes, probe = jacobian.T, jacobian.sizes(), noise(y)
    rounding = _ROUNDING * eps * (sizes.norm + equation.is_map)
    found = conjugate_residual(
        back.times,
        back.shifted_preconditioner(sizes.gain),
        probe,
        atol=_MISS,
        max_steps=solver.max_steps,
        history=solver.history,
        null_below=rounding,
    )
    softest, sigma = found.softest, found.least
    products = gram_matrix(jacobian.residual, y, y - start, found.value, softest)
    missed, size, distance, answer, _ = jnp.sqrt(diagonal(products))
    extent = jnp.maximum(size, distance)
    # A matrix that was formed by subtraction carries more than its own rounding.
    explained = rounding + eps ** (2 / 3) * sizes.norm + _CURVATURE * divide(missed, extent)
    small = sigma <= explained
    error_bar = jnp.where(small, 0, divide(products[0, 4], sigma))

    def look_closer() -> Vector:
        nudged = start + _NUDGE * jnp.abs(probe) * jnp.where(start == 0, extent == 0, start)
        points = jnp.stack([nudged, nudged, y, y, y + error_bar * softest])
        vectors = jnp.stack([softest, probe / y.size**0.5, softest * probe, softest, softest])
        images = jax.lax.map(
            lambda x: equation.jacobian_at(x[0], params).T.times(x[1]), (points, vectors)
        )
        change = jnp.abs(tree.dot(softest, images[4] - images[3]))
        return jnp.append(lengths(*images[:3]), change)

    doubtful = small | (jnp.abs(error_bar) > 10 * eps**0.5 * extent)
    # |Jᵀℓ| and |J| elsewhere, the size of the terms of Jᵀℓ, and its change within the error bar.
    zeros = jnp.zeros(4, y.dtype)
    elsewhere, norm_there, terms, change = (
        only_if(doubtful, look_closer, zeros) if closely else zeros
    )
    least = jnp.maximum(sigma, rounding)
    gauge = small & (elsewhere > jnp.maximum(10 * least, _CANCELLED * norm_there))
    law = small & (sigma <= jnp.maximum(rounding, max(_CANCELLED, eps ** (2 / 3)) * terms))
    least = jnp.where(gauge, jnp.maximum(least, divide(missed, extent)), least)
    # The answer to a random vector is about 1/σ long, even if no single direction was that soft.
    least = jnp.where(gauge | law, least, jnp.minimum(least, 1 / answer))
    error = missed + eps * (sizes.norm + equation.is_map) * extent
    singular = gauge | law if closely else doubtful
    return Diagnosis(singular, gauge, change > _FOLD * sigma, softest, least, sizes, error)


def violates_conservation(
    equation: Equation, y: Vector, params: Any, change: Any, diagnosis: Diagnosis
) -> Flag:
    """Whether a parameter takes r out of the range of J, in a way that no other can make up for.

    Reverse mode does not see the change, and the leaks ℓ·∂r of several numbers may cancel, as do
    those of a stochastic matrix. Leaks that cancel do so at every y. So take them at a few: a
    number is to blame if some combination of those rows isolates it.
    """
    moving, fixed, _ = partition_by_tangent(params, change)
    probe = noise(y)

    def slopes(pair: tuple[Vector, Vector]) -> Vector:
        _, pull = jax.vjp(lambda m: equation.residual(pair[0], eqx.combine(m, fixed)), moving)
        return as_real_vector(pull(pair[1]))[0]

    def check() -> Flag:
        # In a gauge ℓ turns with y, so there only the root counts.
        nudges = jnp.where(diagnosis.gauge, 0, 10 * _NUDGE) * noise(jnp.tile(y, 2)).reshape(2, -1)
        points = jnp.stack([y, y, y, *(y * (1 + nudges))])
        vectors = jnp.stack([probe, probe[::-1] ** 3, *[diagnosis.softest] * 3])
        found = jnp.nan_to_num(jax.lax.map(slopes, (points, vectors)))
        whole, leaks = jnp.linalg.norm(found[:2], axis=0), found[2:]
        share, floor = jnp.maximum(_LEAK, 100 * diagnosis.inexactness), 100 * diagnosis.error
        # A law that moves with a parameter leaks everywhere but at the root.
        leaks *= jnp.abs(leaks[0]) > floor + diagnosis.inexactness * whole
        squares, axes = jnp.linalg.eigh(matmul(leaks, leaks.T))
        rank = squares > share**2 * squares[-1]
        leverage = matmul(divide(rank, squares), matmul(axes.T, leaks) ** 2)
        return jnp.any((leverage > 1 - share) & (jnp.abs(leaks[0]) > floor + share * whole))

    if not jax.tree.leaves(moving):
        return jnp.array(False)
    return only_if(diagnosis.singular, check, jnp.array(False))
