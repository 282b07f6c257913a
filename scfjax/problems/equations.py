"""Discretised equations with one solution near their start."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.scalars import Flag, Real, number
from .base import AbstractTestProblem


class Bratu(AbstractTestProblem):
    """u_xx + u_yy + `convection` u_x + `reaction` exp(u) = 0, with u = 0 around the unit square.

    Central differences on `size` × `size` inner points (Fang and Saad 2009, Eq. 47). It is badly
    scaled: simple mixing needs β < 1/4(size + 1)².
    """

    size: int = eqx.field(default=20, static=True)
    convection: Real = number(1.0)
    reaction: Real = number(1.0)

    @property
    def y0(self) -> Array:
        return jnp.zeros((self.size, self.size))

    def _residual(self, y: Array) -> Array:
        u, inverse_step = jnp.pad(y, 1), self.size + 1
        east, west, north, south = u[2:, 1:-1], u[:-2, 1:-1], u[1:-1, 2:], u[1:-1, :-2]
        laplacian = (east + west + north + south - 4 * y) * inverse_step**2
        slope = (east - west) * (inverse_step / 2)
        return laplacian + self.convection * slope + self.reaction * jnp.exp(y)

    def _is_wanted(self, y: Array) -> Flag:
        return jnp.max(y) < 1.4  # where the lower branch of solutions meets the upper


class Chandrasekhar(AbstractTestProblem):
    """The H-equation of radiative transfer, H(μ) = 1/(1 - (c/2) ∫ μ H(ν)/(μ + ν) dν).

    The midpoint rule on `size` points. The Jacobian becomes singular as c, the `albedo`,
    approaches 1. The mean of the solution is 2(1 - √(1 - c))/c.
    """

    size: int = eqx.field(default=500, static=True)
    albedo: Real = number(0.99)

    @property
    def y0(self) -> Array:
        return jnp.ones(self.size)

    def _residual(self, y: Array) -> Array:
        mu = (jnp.arange(self.size, dtype=y.dtype) + 0.5) / self.size
        integral = jnp.mean(mu[:, None] / (mu[:, None] + mu) * y, axis=1)
        return 1 / (1 - self.albedo / 2 * integral) - y

    def _is_wanted(self, y: Array) -> Flag:
        # The other positive solution has the mean 2(1 + √(1 - c))/c, and they merge at c = 1.
        return jnp.all(y > 0) & ((self.albedo * jnp.mean(y) < 2) | (self.albedo >= 1))


class Noisy(AbstractTestProblem):
    """A nonlinear chain whose residual carries an error, as from an inexact eigensolver.

    The exact residual is d (1 - y) - (y - 1)³/10 + (roll(y) - y)/5, with d from 0.1 to 3, so
    the solution is y = 1. The error looks random, but is a function of y. Its 2-norm is about
    `noise` plus `relative_noise` times that of the residual.
    """

    size: int = eqx.field(default=200, static=True)
    noise: Real = number(1e-10)
    relative_noise: Real = number(1e-2)

    @property
    def y0(self) -> Array:
        return jnp.zeros(self.size)

    def _residual(self, y: Array) -> Array:
        stiffness = jnp.geomspace(0.1, 3, self.size, dtype=y.dtype)
        exact = stiffness * (1 - y) - (y - 1) ** 3 / 10 + (jnp.roll(y, 1) - y) / 5
        fixed = jax.lax.stop_gradient((y, jnp.linalg.norm(exact)))
        seed = jnp.sum(fixed[0].view(jnp.uint32), dtype=jnp.uint32)
        draw = jax.random.normal(jax.random.key(seed), y.shape, y.dtype) / self.size**0.5
        return exact + (self.noise + self.relative_noise * fixed[1]) * draw
