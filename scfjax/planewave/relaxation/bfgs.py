"""Limited-memory BFGS for the atoms (Nocedal, 1980), which starts from the `ForceField`.

There is no line search. A move is at most a trust radius long, and one that has surely raised the
enthalpy is taken back, though its secant is kept.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from ...core.algebra import Ring, divide, epsilon, tree
from ...core.krylov import two_loops
from ...core.scalars import Count, Scalar
from ..system import System
from .force_field import ForceField
from .freedom import Freedom
from .geometry import Change, Geometry, Point, length
from .state import State

LONGEST_MOVE = 0.4  # bohr
_HISTORY = 30
_LEAST_CURVATURE = 0.2  # over that which was expected (Powell, 1978)
_MOST_SCALE = 4.0  # by which the force field may be too stiff or too soft as a whole


class Curvature(eqx.Module):
    """What BFGS has learned.

    Attributes:
        pairs: Steps s, and changes y of the gradient.
        step: The one on trial, or zero before the first.
        expected: Its y, by the model that chose it.
    """

    pairs: Ring
    step: Change
    expected: Change
    radius: Scalar

    @classmethod
    def unknown(cls, geometry: Geometry) -> "Curvature":
        none = geometry.no_change
        pairs = Ring.empty({"steps": none, "changes": none}, _HISTORY)
        return cls(pairs, none, none, jnp.asarray(LONGEST_MOVE, none.dtype))

    def carried_over(self) -> "Curvature":
        """To a nearby problem. No secant spans the change."""
        none = jnp.zeros_like(self.step)
        return Curvature(self.pairs, none, none, jnp.full_like(self.radius, LONGEST_MOVE))


def move_by_bfgs(system: System, freedom: Freedom, state: State, trial: Point) -> State:
    """Go on from the `trial`, or from the state's point if that is lower."""
    base, known = state.point, state.memory
    has_moved = jnp.any(known.step != 0)
    pair = _damped_pair(known, freedom.gradient(trial) - freedom.gradient(base))
    pairs = known.pairs.push(pair, has_moved)

    doubt = base.error + trial.error + 30 * epsilon(base.energy) * abs(base.energy)
    has_risen = has_moved & (freedom.enthalpy(trial) - freedom.enthalpy(base) > doubt)
    base = tree.where(has_risen, base, trial)
    grown = jnp.minimum(2 * known.radius, LONGEST_MOVE)
    radius = jnp.where(has_risen, length(known.step) / 2, grown)

    force, model = -freedom.gradient(base), ForceField.of(base.geometry.on(system))
    step = _newton_step(pairs, force, lambda x: model.solve(freedom, x))
    step = freedom.project(step)
    share = jnp.minimum(1, divide(radius, length(step)))
    learned = Curvature(pairs, share * step, share * force, radius)
    onward = freedom.geometry(freedom.change_to(base.geometry) + learned.step)
    return state.moved(base, onward, learned, has_stalled=radius < epsilon(radius) ** 0.5)


def _damped_pair(known: Curvature, change: Change) -> dict[str, Change]:
    """Where the surface is flat or concave, the next step along it is only so much longer."""
    expected, found = (tree.dot(known.step, y) for y in (known.expected, change))
    is_flat = found < _LEAST_CURVATURE * expected
    share = jnp.where(is_flat, divide((1 - _LEAST_CURVATURE) * expected, expected - found), 1)
    return {"steps": known.step, "changes": share * change + (1 - share) * known.expected}


def _newton_step(pairs: Ring, force: Change, inverse: Callable[[Change], Change]) -> Change:
    """With the model's `inverse` scaled to fit the newest pair."""

    def pair(age: Count | int) -> tuple[Change, Change, Scalar]:
        entry = pairs.at(pairs.slot(age))
        return entry["steps"], entry["changes"], tree.dot(entry["steps"], entry["changes"])

    def scaled_inverse(rest: Change) -> tuple[Change, None]:
        _, y, curvature = pair(0)
        step, modelled = jax.lax.map(inverse, jnp.stack([rest, y]))
        scale = divide(curvature, (pairs.count > 0) * tree.dot(y, modelled), 1.0)
        return jnp.clip(scale, 1 / _MOST_SCALE, _MOST_SCALE) * step, None

    return two_loops(pair, pairs.count, pairs.size, scaled_inverse, force)[0]
