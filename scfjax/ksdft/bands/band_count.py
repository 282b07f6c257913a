"""How many bands to compute: a few more than the electrons fill, and more if those are occupied."""

import math

import jax.numpy as jnp

from ...core.algebra import tree
from ...core.checks import require_count
from ...core.scalars import Flag, Real, is_traced
from ...planewave import System
from ...planewave.pseudopotentials.norm_conserving import with_projectors
from ..basis.orbitals import Coefficients
from ..model import M
from .eigensolver import SPARE_BANDS
from .output import Bands

_EMPTY = 1e-5  # the most that a spare band may be occupied


def initial_band_count(system: System, moment: Real | None, given: int | None) -> int:
    """The user's number if it is enough, and by default one that mostly is."""
    moment = 0.0 if moment is None or is_traced(moment) else abs(float(moment))
    filled = (float(system.num_electrons) + moment) / 2
    if given is not None:
        require_count("num_bands", given)
        if given < (least := math.floor(filled) + 1 + SPARE_BANDS):
            raise ValueError(
                f"`num_bands` is {given}, and must be at least {least}: the electrons fill "
                f"{filled:g}, and the {SPARE_BANDS} highest must stay empty."
            )
        return given
    if with_projectors(system.pseudopotentials):  # most of their bands lie deep
        return math.ceil(1.15 * filled) + 5
    return max(math.ceil(1.6 * filled) + 6, 12)  # 12 get past the eightfold level of fcc at Γ


def needs_more_bands(bands: Bands) -> Flag:
    return jnp.max(bands.occupations[..., -SPARE_BANDS:]) > _EMPTY


def add_bands(model: M) -> M | None:
    """Half as many again, or None if there can be no more. It raises if they exceed the memory."""
    bands = min(math.ceil(1.5 * model.num_bands), model.basis.fewest)
    if model.has_fixed_bands or bands <= model.num_bands:
        return None
    model.require_memory(bands, *model.basis.present.shape, devices=model.basis.devices)
    return tree.replace(model, num_bands=bands)


def with_bands_of(model: M, orbitals: Coefficients) -> M:
    """An earlier solve may have added some."""
    bands = max(model.num_bands, orbitals.shape[-2])
    return model if model.has_fixed_bands else tree.replace(model, num_bands=bands)
