"""Fermi-Dirac occupations, with derivatives that stay finite at degenerate levels."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import architecture
from ..scalars import Real, Scalar
from . import tree
from .arithmetic import divide, matmul

_HALVINGS = 80  # of the bracket about the Fermi level
_MOST_TRIALS = 63  # in one round, which is then worth six halvings
_Filling = tuple[Array, Array, Scalar, Scalar]  # the levels, their weights, the count and T


def occupations(levels: Array, fermi_level: Scalar, temperature: Real) -> Array:
    return jax.nn.sigmoid((fermi_level - levels) / temperature)


def broadened_delta(levels: Array, fermi_level: Scalar, temperature: Real) -> Array:
    """-df/dε."""
    x = (fermi_level - levels) / temperature
    return jax.nn.sigmoid(x) * jax.nn.sigmoid(-x) / temperature


def entropy(levels: Array, fermi_level: Scalar, temperature: Real) -> Array:
    """-f ln f - (1 - f) ln(1 - f) of each level."""
    x = (fermi_level - levels) / temperature
    return jax.nn.sigmoid(x) * jax.nn.softplus(-x) + jax.nn.sigmoid(-x) * jax.nn.softplus(x)


def find_fermi_level(
    levels: Array, weights: Array | float, count: Real, temperature: Real
) -> Scalar:
    """μ with Σ weights f = count, by bisection. Its derivative is the implicit one.

    An accelerator tries many points of the bracket at once, and so takes fewer rounds.
    """
    inputs: Any = levels, weights, count, temperature
    return _fermi_level(tuple(jnp.asarray(x, levels.dtype) for x in inputs))


def _excess(mu: Scalar, inputs: _Filling) -> Scalar:
    levels, weights, count, temperature = inputs
    return jnp.sum(weights * occupations(levels, mu, temperature)) - count


def _shift(mu: Scalar, inputs: _Filling, excess: Scalar) -> Scalar:
    """Of the Fermi level, to take away a small excess of electrons."""
    levels, weights, _, temperature = inputs
    states = jnp.sum(weights * broadened_delta(levels, mu, temperature))
    return -divide(excess, jnp.where(states > 1e-20, states, 0))


@jax.custom_jvp
def _fermi_level(inputs: _Filling) -> Scalar:
    levels = inputs[0]
    fixed = tree.stop_gradient(inputs)
    trials = architecture.current().batch_size(_MOST_TRIALS, levels.size * levels.dtype.itemsize)

    def narrow(_: Array, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        shares = jnp.arange(1, trials + 1, dtype=low.dtype) / (trials + 1)
        points = (1 - shares) * low + shares * high
        above = jax.vmap(_excess, (0, None))(points, fixed) > 0
        high = jnp.min(jnp.where(above, points, high))
        return jnp.max(jnp.where(~above & (points <= high), points, low)), high

    margin, rounds = 50 * fixed[3], math.ceil(_HALVINGS / math.log2(trials + 1))
    bracket = fixed[0].min() - margin, fixed[0].max() + margin
    mu = jax.lax.fori_loop(0, rounds, narrow, bracket)[0]
    # This adds zero, but keeps a derivative where JAX drops the rule, as it may within a `scan`.
    return mu + _shift(mu, fixed, _excess(mu, inputs) - _excess(mu, fixed))


@_fermi_level.defjvp
def _fermi_level_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    mu = _fermi_level(*primals)
    return mu, _shift(mu, primals[0], jax.jvp(lambda x: _excess(mu, x), primals, tangents)[1])


def divided_differences(levels: Array, fermi_level: Scalar, temperature: Real) -> Array:
    """(f_i - f_j)/(ε_i - ε_j) over the last axis, and df/dε where the levels meet."""
    a, b = levels[..., :, None], levels[..., None, :]
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    x = (high - low) / temperature
    filled = occupations(low, fermi_level, temperature)
    empty = occupations(-high, -fermi_level, temperature)
    return filled * empty * divide(jnp.expm1(-x), x, -1.0) / temperature


def _diagonalise(fock: Array, count: Scalar, temperature: Scalar) -> tuple[Array, Array, Scalar]:
    levels, vectors = jnp.linalg.eigh(fock)
    return levels, vectors, find_fermi_level(levels, 1.0, count, temperature)


@jax.custom_jvp
def density_matrix(fock: Array, count: Scalar, temperature: Scalar) -> Array:
    """The Fermi function of a symmetric matrix, with the trace `count`."""
    levels, vectors, mu = _diagonalise(fock, count, temperature)
    return matmul(vectors * occupations(levels, mu, temperature), vectors.T)


@density_matrix.defjvp
def _density_matrix_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (_, _, temperature), (d_fock, d_count, d_temperature) = primals, tangents
    levels, vectors, mu = _diagonalise(*primals)
    # Heating acts like stretching the levels towards μ.
    push = (
        matmul(vectors.T, matmul(d_fock, vectors))
        - jnp.diag(levels - mu) * d_temperature / temperature
    )
    change = divided_differences(levels, mu, temperature) * push
    # Each level takes electrons in proportion to f(1 - f), which may underflow across a gap.
    x = (levels - mu) / temperature
    shares = jax.nn.softmax(jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x))
    added = 0 if d_count.dtype == jax.dtypes.float0 else d_count
    change += jnp.diag(shares) * (added - jnp.trace(change))
    return density_matrix(*primals), matmul(vectors, matmul(change, vectors.T))
