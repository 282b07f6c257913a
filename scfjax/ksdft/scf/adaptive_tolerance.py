"""An adaptive diagonalisation tolerance: each band is only as accurate as the density needs."""

from typing import Any

import jax
import jax.numpy as jnp

from ...core.algebra import divide, fermi, tree
from ...core.scalars import Flag, Real, Scalar
from ...planewave import System
from ...planewave.grid import Field
from ...planewave.pseudopotentials.norm_conserving import channels_of
from ..bands.band_count import needs_more_bands
from ..bands.eigensolver import SPARE_BANDS, least_tolerance
from ..bands.output import Bands
from ..basis.orbitals import Levels
from ..cycle import cycle
from ..model import Model, Setup

# A band's error in Hartree is about the relative error that it gives the density.
_AIM = 0.006  # the tolerance over the last relative residual
_AIM_WITHOUT_SPARES = 1e-4  # no gap then parts the occupied bands from those that are left out
_TRUSTED = 0.3  # the largest error over the relative residual that it belongs to
_FIRST_TOLERANCE = 0.002  # a good start's residual is so small that a looser one would be redone
_FIRST_RESIDUAL_WITH_F = 0.01  # relative; it gives bands to 5 meV, well within a crystal field
_MAX_ATTEMPTS = 6
_LEAST_WIDTH = 0.005  # Hartree; a band this near the Fermi level may yet be occupied
_MOST_SLACK, _SPARE_SLACK = 1e3, 10  # factors on the tolerance of empty and of spare bands


def adaptive_cycle(setup: Setup, density: Field, previous: Bands) -> tuple[Field, Bands]:
    """The tolerance follows the last residual. If the new one is far smaller, it is tightened.

    Otherwise orbitals that were left as they were could pass for a converged density.
    """
    floor = least_tolerance(density)

    def too_loose(carry: Any) -> Flag:
        count, _, bands = carry
        return (count == 0) | (count < _MAX_ATTEMPTS) & is_inexact(density, bands, 10 * floor)

    def attempt(carry: Any) -> Any:
        count, _, bands = carry
        aim = jnp.where(needs_more_bands(bands), _AIM_WITHOUT_SPARES, _AIM)
        tol = jnp.clip(aim * _relative_residual(density, bands), floor, _FIRST_TOLERANCE)
        tol = jnp.where(count == 0, tol, jnp.maximum(tol, _AIM * bands.eigensolver_error))
        return count + 1, *cycle(setup, density, bands, band_tolerances(setup.model, bands, tol))

    return jax.lax.while_loop(too_loose, attempt, (0, density, previous))[1:]


def band_tolerances(model: Model, bands: Bands, tol: Scalar) -> Levels:
    """`tol` over each band's occupation, so that all add alike to the error of the density."""
    width = jnp.maximum(model.temperature, _LEAST_WIDTH)
    weights = fermi.occupations(bands.eigenvalues, bands.fermi_level.reshape(-1, 1, 1), width)
    slack = 1 / jnp.maximum(weights, 1 / _MOST_SLACK)
    spare = 1 + _SPARE_SLACK * (1 - weights[..., -SPARE_BANDS:])
    return tol * slack.at[..., -SPARE_BANDS:].multiply(spare)


def first_change(system: System, density: Field) -> Real:
    """The residual's norm to assume before the first step, which sets its bands' accuracy.

    They can be rough, except with f electrons. Those keep to the orbitals that they first enter, so
    the crystal field must choose these, and not the eigensolver's error.
    """
    channels = (c for own in system.pseudopotentials.values() for c in channels_of(own))
    # In a padded system, the channel may be another member's.
    if acting := [jnp.any(c.strengths != 0) for c in channels if c.angular_momentum >= 3]:
        small = _FIRST_RESIDUAL_WITH_F * tree.norm(jax.lax.stop_gradient(density))
        return jnp.where(jnp.any(jnp.stack(acting)), small, 1e4)
    return 1e4


def is_inexact(density: Field, bands: Bands, harmless: Any) -> Flag:
    """Whether the eigensolver's error is too large for the residual to be believed."""
    trusted = _TRUSTED * _relative_residual(density, bands)
    return bands.eigensolver_error > jnp.maximum(trusted, harmless)


def _relative_residual(density: Field, bands: Bands) -> Scalar:
    return divide(bands.change, tree.norm(density), 1.0)
