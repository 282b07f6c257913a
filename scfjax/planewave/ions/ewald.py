"""The ion-ion energy by Ewald's sum, whose reciprocal part runs on the density's own grid.

E = ½ Σ' Z_i Z_j erfc(ηr)/r + (2π/Ω) Σ_{q≠0} |S(q)|² exp(-q²/4η²)/q² - η Σ Z²/√π - π(ΣZ)²/(2Ωη²)

With pairs summed out to r_c and waves out to q_c, η² = q_c/2r_c gives both parts the relative
error exp(-r_c q_c/2). The product r_c q_c does not change when the cell is scaled, so one plan
serves a whole equation of state.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float

from ...core.algebra import divide, pointwise
from ...core.scalars import Flag, Scalar
from ..grid import Grid, Shape, Spectrum
from .geometry import CLOSEST_APPROACH, plane_spacings
from .pairs import PairPlan, pair_sum, plan_pairs

_PLANNED_DECAY = 23.0  # r_c q_c / 2 when the plan is made
_LEAST_DECAY = 15.0  # below this, a cell has been deformed too far from its plan


@pointwise
def _short_range(r_squared: Array, eta: Scalar) -> Array:
    r = jnp.sqrt(r_squared)
    return erfc(eta * r) / r


@pointwise
def _long_range(q_squared: Array, eta: Scalar) -> Array:
    return divide(4 * jnp.pi, q_squared) * jnp.exp(q_squared * (-0.25 / eta**2))


def _spans(cell: np.ndarray | None, shape: Shape) -> np.ndarray:
    """The planned r_c in units of each of the cell's widths."""
    sizes = np.array(shape)
    if cell is None:
        # A traced cell: allow for 60° angles and a somewhat uneven grid.
        lengths, spacings = sizes, 0.7 * sizes
    else:
        lengths, spacings = np.linalg.norm(cell, axis=1), plane_spacings(cell)
    return 2 * _PLANNED_DECAY / np.min(np.pi * sizes / lengths) / spacings


def plan_ewald(
    cell: np.ndarray | None,
    positions: np.ndarray | None,
    shape: Shape,
    count: int,
    previous: PairPlan | None = None,
) -> PairPlan:
    """The plan of the real-space sum. None stands for traced input.

    A previous plan is kept while it will do, because a new one recompiles.
    """
    fractional = None if cell is None or positions is None else positions @ np.linalg.inv(cell)
    spans = _spans(cell, shape)
    if previous is not None:
        if fractional is None:
            return previous
        if (
            np.all(previous.spans >= 0.8 * spans)
            and previous.fullest(fractional) <= previous.capacity
        ):
            return previous
    return plan_pairs(spans, count, fractional)


def ewald_energy(
    grid: Grid,
    plan: PairPlan,
    spans: Float[Array | np.ndarray, " 3"],
    fractional: Float[Array, "atoms 3"],
    charges: Float[Array, " atoms"],
    present: Bool[Array, " atoms"],
    charge_spectrum: Spectrum,
) -> tuple[Scalar, Flag]:
    """The energy, and whether it can be trusted: no atoms overlap, and the plan still fits.

    `charge_spectrum` is S(q) = Σ Z exp(-iq·R). An atom that is not `present` must have no charge.
    The `spans`, at most the plan's, give r_c.
    """
    fixed, spans = jax.lax.stop_gradient((grid, spans))
    spacings = 2 * jnp.pi / jnp.linalg.norm(fixed.reciprocal, axis=1)
    reach = jnp.min(spacings * jnp.asarray(spans, grid.dtype))
    frequencies = jnp.asarray(np.array(grid.shape) / 2, grid.dtype)
    q_cut = jnp.min(2 * jnp.pi * frequencies / jnp.linalg.norm(fixed.cell, axis=1))
    eta = jnp.sqrt(q_cut / (2 * reach))

    pairs, closest, fits = pair_sum(
        lambda r2: _short_range(r2, eta), plan, grid.cell, fractional, charges, present
    )
    power = charge_spectrum.real**2 + charge_spectrum.imag**2
    screened = _long_range(grid.q_squared, eta)
    waves = grid.sum_over_waves(screened * power) / (2 * grid.volume)
    own = eta / math.sqrt(math.pi) * jnp.sum(charges**2)
    background = math.pi * jnp.sum(charges) ** 2 / (2 * grid.volume * eta**2)
    trusted = fits & (closest >= CLOSEST_APPROACH) & (reach * q_cut / 2 >= _LEAST_DECAY)
    return pairs + waves - own - background, trusted
