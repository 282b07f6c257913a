"""How many bands to compute: a few more than the electrons fill, and more if those are occupied."""

import math

import jax.numpy as jnp
import numpy as np

from ...core.algebra import fermi, tree
from ...core.checks import require_count
from ...core.scalars import Flag, Real, is_traced
from ...planewave import System
from ...planewave.pseudopotentials.norm_conserving import with_projectors
from ..basis.orbitals import Coefficients, Levels
from ..basis.plane_waves import estimate_num_waves
from ..model import M, Model
from .eigensolver import SPARE_BANDS
from .output import Bands

_EMPTY = 1e-5  # the most that a spare band may be occupied
_GROWTH = 1.5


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
    bands = min(math.ceil(_GROWTH * model.num_bands), model.basis.fewest)
    if model.has_fixed_bands or bands <= model.num_bands:
        return None
    model.require_memory(bands, *model.basis.present.shape, devices=model.basis.devices)
    return tree.replace(model, num_bands=bands)


def bands_with_margin(model: Model) -> int:
    """For a stack, in which none can be added: those after `add_bands`, once or more.

    They hold all that a free electron gas would occupy.
    """
    if model.has_fixed_bands or model.own_bands is not None:
        return model.num_bands
    system, bands = model.system, math.ceil(_GROWTH * model.num_bands)
    if not is_traced((system.cell, system.num_electrons, model.temperature)):
        volume = abs(np.linalg.det(system.cell))
        fermi_level = (3 * math.pi**2 * system.num_electrons / volume) ** (2 / 3) / 2
        highest = float(fermi_level - model.temperature * math.log(_EMPTY))
        while bands < estimate_num_waves(highest, np.asarray(system.cell)) + 2 * SPARE_BANDS:
            bands = math.ceil(_GROWTH * bands)
    return min(bands, model.basis.fewest)


def capacities(model: Model, levels: Levels) -> Levels:
    """The electrons in each full band.

    A padded problem fills only the bands that it would have alone, with any that `add_bands` would
    give it. The tails of the others could move its energy by 1e-7 Hartree.
    """
    weights, count = model.basis.band_weights(levels), model.own_bands
    if count is None:
        return weights
    mu, temperature = model.fermi_levels(levels, weights), tree.stop_gradient(model.temperature)
    needed = jnp.sum(fermi.occupations(levels, mu, temperature) > _EMPTY, -1).max() + SPARE_BANDS
    for _ in range(math.ceil(math.log(model.num_bands, _GROWTH))):
        count = jnp.where(count < needed, jnp.ceil(_GROWTH * count), count)
    return weights * (jnp.arange(levels.shape[-1]) < count)


def with_bands_of(model: M, orbitals: Coefficients) -> M:
    """An earlier solve may have added some."""
    bands = max(model.num_bands, orbitals.shape[-2])
    return model if model.has_fixed_bands else tree.replace(model, num_bands=bands)
