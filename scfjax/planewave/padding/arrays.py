"""Longer arrays, made on the host unless they are traced."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...core.scalars import is_traced


def pad(array: Any, sizes: Sequence[int], mode: Any = "constant") -> Any:
    """To these sizes of the first axes: with zeros, or with the last entry if `mode` is "edge"."""
    widths = [(0, size - own) for size, own in zip(sizes, array.shape, strict=False)]
    widths += [(0, 0)] * (array.ndim - len(widths))
    return (jnp if is_traced(array) else np).pad(array, widths, mode)
