"""Whether a Jacobian J is singular at a root, and of which kind.

The root is not exact, so neither is a null vector. The softest direction ℓ of Jᵀ shows one of four
things:

- |Jᵀℓ| is well above what the residual could explain: the root is isolated.
- Jᵀℓ vanishes, and does so elsewhere too: the map conserves ℓ·y.
- Jᵀℓ vanishes only here, so that ℓ turns with y: the map has a gauge.
- Jᵀℓ would change much on the way to the exact root: a fold or a bifurcation is too near.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..algebra import divide, epsilon, tree
from ..control import only_if
from ..krylov import Vector, conjugate_residual
from ..scalars import Flag, Scalar
from .jacobian import Equation, Sizes, noise
from .linear_maps import varying
from .linear_solver import LinearSolver, NullSpace

_MISS = 1e-3  # the chance that a random vector is too nearly in the range to show a null space
_NULL = 1e-6  # |Jᵀℓ| below this share of |J| is no mere soft mode


class Softness(eqx.Module):
    """What `find_softness` has learned.

    Attributes:
        singular: Whether J has a null space.
        turning: Whether ℓ is another one elsewhere.
        folding: Whether J is regular, but too poorly known.
        softest: ℓ.
        sizes: Of J and P.
        inexactness: The share by which a system that should be consistent may miss.
        error: That of the residual itself.
    """

    singular: Flag
    turning: Flag
    folding: Flag
    softest: Vector
    sizes: Sizes
    inexactness: Scalar
    error: Scalar

    @property
    def null_below(self) -> Scalar:
        """Far above what is null, so that a solve stops before it gathers any of that."""
        return jnp.where(self.singular, self.sizes.norm * self.inexactness ** (2 / 3), 0)

    def null_space(self, scale: Scalar) -> NullSpace:
        """For a right-hand side that was made of terms of this size."""
        leftover = jnp.minimum(1e3 * self.inexactness, 1e-2) * scale + 100 * self.error
        rounding = jnp.where(self.singular, 10 * epsilon(scale) * scale, 0)
        return NullSpace(self.null_below, leftover, rounding, self.singular)


def find_softness(equation: Equation, y: Vector, params: Any, solver: LinearSolver) -> Softness:
    """Solve roughly with Jᵀ for a random vector. If J is singular, that runs into a null vector."""
    jacobian, start, eps = equation.linearised(y, params), equation.start(params), epsilon(y)
    back, sizes, probe = jacobian.T, jacobian.sizes(), noise(y)
    rounding = eps ** (2 / 3) * sizes.norm + 100 * eps * equation.is_map
    found = conjugate_residual(
        back.times,
        back.shifted_preconditioner(sizes.gain),
        probe,
        atol=_MISS,
        max_steps=solver.max_steps,
        history=solver.history,
        null_below=rounding,
    )
    softest, softness = found.softest, found.softness
    extent, missed = jnp.maximum(tree.norm(y), tree.norm(y - start)), tree.norm(jacobian.residual)
    # Along a gauge, J vanishes only at the exact root. Near it, J is of the residual's order.
    soft = softness <= rounding + 30 * divide(missed, extent)
    distance = jnp.where(soft, 0, divide(tree.dot(softest, jacobian.residual), softness))

    def elsewhere() -> Vector:
        """Jᵀℓ near the start, with |J| there; and its change within the root's error bar."""
        nudge = 1e-2 * jnp.abs(probe) * jnp.where(start == 0, extent == 0, start)
        points = jnp.stack([start + nudge, start + nudge, y, y + distance * softest])
        vectors = jnp.stack([softest, probe, softest, softest])
        images = jax.lax.map(
            lambda x: equation.linearised(x[0], params).T.times(x[1]), (points, vectors)
        )
        change = jnp.abs(tree.dot(softest, images[3] - images[2]))
        return jnp.stack([tree.norm(images[0]), tree.norm(images[1]) / y.size**0.5, change])

    doubtful = soft | (jnp.abs(distance) > 10 * eps**0.5 * extent)
    image, norm, change = only_if(doubtful, elsewhere, jnp.zeros(3, y.dtype))
    least = jnp.maximum(softness, rounding)
    turning = soft & (image > jnp.maximum(10 * least, _NULL * norm))
    singular = soft & (turning | (softness <= jnp.maximum(rounding, _NULL * sizes.norm)))
    inexactness = jnp.minimum(divide(least, sizes.norm, 1.0), 1e-3)
    error = missed + eps * (sizes.norm + equation.is_map) * extent
    return Softness(singular, turning, change > softness / 4, softest, sizes, inexactness, error)


def breaks_the_law(
    equation: Equation, y: Vector, params: Any, change: Any, softness: Softness
) -> Flag:
    """Whether every change of the parameters takes r out of the range of J.

    Reverse mode does not see the change, and the parts of several numbers may cancel, as do those
    of a stochastic matrix. So this can tell only where a single number is to blame.
    """
    moving, fixed, _ = varying(params, change)
    single = jnp.array([leaf.size == 1 for leaf in jax.tree.leaves(moving)])
    if not any(leaf.size == 1 for leaf in jax.tree.leaves(moving)):
        return jnp.array(False)

    def check() -> Flag:
        _, pull = jax.vjp(lambda m: equation.residual(y, eqx.combine(m, fixed)), moving)

        def by_leaf(vector: Vector) -> Vector:
            return jnp.stack([tree.norm(leaf) for leaf in jax.tree.leaves(pull(vector))])

        outside, whole = jax.lax.map(by_leaf, jnp.stack([softness.softest, noise(y)]))
        share = jnp.maximum(1e-3, 100 * softness.inexactness)
        leaks = outside > share * whole + 100 * softness.error
        return (jnp.sum(leaks) == 1) & jnp.any(leaks & single)

    return only_if(softness.singular, check, jnp.array(False))
