"""An equation r(y) = 0, its Jacobian J, and its preconditioner P."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..algebra import divide, tree
from ..krylov import Operator, Vector, lengths
from ..scalars import Flag, Scalar
from .linear_maps import can_trace, symmetric_call, transpose_of


class Equation(NamedTuple):
    """r(y) = 0 and how it was solved, as functions of parameters. They close over no tracer.

    Attributes:
        residual: r(y, params).
        precondition: P(vector, params).
        start: y0(params).
        solve: The root from (params, needed), by steps that forward mode can follow. It may
            return anything if not `needed`.
        is_map: Whether r is F(y) - y.
        isolated: Whether J is known to be regular, and about -1 in most directions.
        transposable: False once P stands in for its own transpose.
    """

    residual: Callable[[Vector, Any], Vector]
    precondition: Callable[[Vector, Any], Vector]
    start: Callable[[Any], Vector]
    solve: Callable[[Any, Flag], Vector]
    is_map: bool
    isolated: bool
    transposable: bool = True

    def with_transposable_preconditioner(self, y: Vector, params: Any) -> "Equation":
        """JAX cannot transpose a callback or a loop. Then take P to be symmetric, as most are."""
        if can_trace(lambda: transpose_of(lambda v: self.precondition(v, params), y)(y)):
            return self

        def precondition(vector: Vector, params: Any) -> Vector:
            fixed = tree.stop_gradient(params)
            return symmetric_call(lambda v: self.precondition(v, fixed), vector)

        return self._replace(precondition=precondition, transposable=False)

    def jacobian_at(self, y: Vector, params: Any) -> "Jacobian":
        residual, times = jax.linearize(lambda y: self.residual(y, params), y)
        return Jacobian(times, lambda vector: self.precondition(vector, params), residual)


class Jacobian(NamedTuple):
    """Products with J and with P, or with their transposes, and r itself."""

    times: Operator
    precondition: Operator
    residual: Vector

    @property
    def T(self) -> "Jacobian":
        times, precondition = (transpose_of(f, self.residual) for f in self[:2])
        return Jacobian(times, precondition, self.residual)

    def sizes(self) -> "Sizes":
        back = self.T
        image = back.times(noise(self.residual))
        response, step = lengths(image, back.precondition(image))
        return Sizes(response / image.size**0.5, divide(step, response, 1.0))

    def sizes_near_identity(self) -> "Sizes":
        """If J is about -1 in most directions. That spares compiling a product with it."""
        probe = noise(self.residual)
        length, step = lengths(probe, self.precondition(probe))
        return Sizes(jnp.ones_like(step), step / length)

    def shifted_preconditioner(self, gain: Scalar) -> Operator:
        """P plus a little, because it may have a null space of its own, as Kerker's has."""
        return lambda vector: self.precondition(vector) + 1e-3 * gain * vector


class Sizes(NamedTuple):
    norm: Scalar  # the root mean square of J's singular values
    gain: Scalar  # the size of P where J is stiff


def noise(like: Vector) -> Vector:
    """Seeded numbers of unit variance. A hash of the index compiles sooner than `jax.random`."""
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32)
    for factor in (0x9E3779B9, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    return (bits.astype(like.dtype) / 2.0**32 - 0.5) * 12**0.5
