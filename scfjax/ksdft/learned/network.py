"""Layers that act on each grid point alone, and the widths of the kernels that join the points."""

import functools
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import matmul

Layer = Float[Array, "outputs inputs+1"]  # with the bias as its last column
Channels = Float[Array, "channels nx ny nz"]


class Network(eqx.Module):
    """The weights of a model of fields. Nothing in them depends on a grid or an element.

    Attributes:
        layers: In the order of their use.
        log_widths: Of the radial kernels, in bohr².
    """

    layers: list[Layer]
    log_widths: Float[Array, " kernels"]

    @staticmethod
    def stored(name: str) -> "Network":
        """`"bonding"` or `"response"`, which `training/solids.py` trains."""
        log_widths, *layers = _read(name)
        return Network(layers, log_widths)

    @property
    def widths(self) -> Float[Array, "kernels 1 1 1"]:
        return jnp.exp(self.log_widths)[:, None, None, None]


@functools.cache
def _read(name: str) -> list[Array]:
    with np.load(Path(__file__).with_name(f"{name}.npz")) as file:
        return [array.astype(float) for array in file.values()]


def apply_layer(layer: Layer, x: Channels) -> Channels:
    return (matmul(layer[:, :-1], x.reshape(len(x), -1)) + layer[:, -1:]).reshape(-1, *x.shape[1:])


def squash(x: Array) -> Array:
    """Smooth and within ±1, as tanh is, but cheaper."""
    return x * jax.lax.rsqrt(1 + x * x)
