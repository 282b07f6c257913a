"""The preconditioners and weights of `ksdft`, tuned or not, on GPAW's density."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ... import ksdft
from ...ksdft.preconditioners.binding import bind_parts, is_bindable
from ...planewave import Grid


def is_from_ksdft(part: Any) -> bool:
    return any(map(is_bindable, jax.tree.leaves(part, is_leaf=is_bindable)))


def on_grid(whole: Any, grid: Grid) -> Any:
    def bind(part: Any) -> Any:
        if not isinstance(part, ksdft.AbstractOnGrid):
            raise TypeError(
                f"{type(part).__name__} needs a `ksdft.Problem`, and GPAW has none. Only a "
                "`ksdft.AbstractScreening` or another `ksdft.AbstractOnGrid` works in both."
            )
        return part.on_grid(grid)

    return bind_parts(bind, whole)


def apply_by_spin(function: Any, density: Array, *bands: Any) -> Array:
    """`ksdft` has up and down where GPAW has the total and the magnetisation."""
    if len(density) == 1:
        return function(density[0], *bands)[None]
    return _sum_and_difference(function(_sum_and_difference(density) / 2, *bands))


def _sum_and_difference(pair: Array) -> Array:
    return jnp.stack([pair[0] + pair[1], pair[0] - pair[1]])


class ModelBands(eqx.Module):
    """In place of `ksdft.Bands`."""

    ldos: Array

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"GPAW shows a mixer no bands, so there is no `{name}`, and only a model of `ldos`."
        )
