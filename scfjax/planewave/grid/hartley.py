"""The inverse real FFT by a forward one, for large grids on a CPU.

XLA's own inverse allocates a copy of its input in each call, and fresh pages are slow to fill:
a solve on 192³ points takes a fifth longer with it.
The transform of Hartley (1942), H f = Re F f - Im F f, takes real fields to real fields, and is its
own inverse up to the number of points.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse_fft(
    spectrum: Complex[Array, "... mz"], shape: tuple[int, ...]
) -> Float[Array, "... nz"]:
    # The zero and Nyquist planes hold their own mirror images. The plain inverse drops what is not
    # of a real field.
    for plane in (0,) if shape[2] % 2 else (0, shape[2] // 2):
        own = spectrum[..., plane : plane + 1]
        spectrum = spectrum.at[..., plane : plane + 1].set((own + _mirrored(own).conj()) / 2)
    waves = _hartley(spectrum, shape[2]) / math.prod(shape)
    return _hartley(jax.lax.fft(waves, "RFFT", shape), shape[2])


@inverse_fft.defjvp
def _inverse_fft_jvp(shape: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Reverse mode is quicker through the plain inverse."""
    return inverse_fft(*primals, shape), jax.lax.fft(tangents[0], "IRFFT", shape)


def _hartley(half: Complex[Array, "... mz"], size: int) -> Float[Array, "... nz"]:
    """On the whole grid: the half that is not stored is the conjugate of its mirror image."""
    others = _mirrored((half.real + half.imag)[..., 1 : (size + 1) // 2])
    return jnp.concatenate([half.real - half.imag, others], -1)


def _mirrored(planes: Array) -> Array:
    return jnp.roll(jnp.flip(planes, (-3, -2, -1)), (1, 1), (-3, -2))
