"""Rivals: once a descent has all but settled, other starts may each take a few steps.

Minima often differ in a way that no local step finds. In a transition metal it is how many
electrons are in the d shell: the plain first step and one that stays near the guess can disagree,
and either may be right. Where electrons are unpaired it is which atoms hold their spins, and the
exchange splitting of F keeps each pattern in place. So the other rivals are made without that
splitting: opposed high-spin atoms, or paired bonds with the open shells side by side on one atom. A
rival runs only if it fills other orbitals, so an ordinary molecule has none. It takes over as soon
as it is lower.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from ...core.algebra import tree
from ...core.scalars import Count, Flag, Scalar
from ..energies.base import Matrices
from ..orbitals.frame import Frame, Orbitals, Point
from ..orbitals.sites import Sites
from ..orbitals.spin_patterns import Magnet
from .descend import Descent
from .starts import lowest_orbitals

_SETTLED = 1e-4  # Hartree; the gain of a step below which a descent has all but settled
_LEAST_BUILDS, _MOST_BUILDS = 3, 16  # for a rival that is still behind
_STEPS_AHEAD = 10  # in which it should catch up
_FIELD = 0.15  # Hartree; on each atom, for the antiferromagnet
_MARGIN = 1e-5  # Hartree; a rival that is lower by less has found the same state
_NEWS = 1e-3  # Hartree; the spins are tried again once the energy has fallen so far


class Paused(eqx.Module):
    """The descent to go back to if a rival loses."""

    descent: Descent
    orbitals: Orbitals  # of its next trial
    arrived: Flag


class Rivals(eqx.Module):
    walker: Point  # the running rival's own point
    builds: Count  # that it has asked for; zero if none is running
    paused: Paused
    held: Orbitals  # a start in waiting; at first, the step that stays near the guess
    held_is_due: Flag
    spins_due_below: Scalar  # an energy
    sites: Sites

    @classmethod
    def none(cls, frame: Frame, point: Point) -> "Rivals":
        never, sites = jnp.full_like(point.energy, -jnp.inf), Sites.blank(frame)
        no = jnp.array(False)
        paused = Paused(Descent(*[jnp.zeros_like(never)] * 4), point.orbitals, no)
        return cls(point, jnp.int32(0), paused, point.orbitals, no, never, sites)

    @property
    def running(self) -> Flag:
        return self.builds > 0

    def entered(self, held: Orbitals, due: Flag) -> "Rivals":
        """After a guess that was no solution. A user's own orbitals have no rivals."""
        always = jnp.full_like(self.spins_due_below, jnp.inf)
        return tree.replace(self, held=held, held_is_due=due, spins_due_below=always)

    def are_due(self, point: Point, descent: Descent) -> Flag:
        settled = point.feasible & (descent.predicted < _SETTLED) & ~self.running
        return settled & (self.held_is_due | (point.energy < self.spins_due_below))

    def won(self, walker: Point, incumbent: Point) -> Flag:
        return self.running & (walker.energy < incumbent.energy - _MARGIN)

    def hopeless(self, walker: Point, incumbent: Point, pace: Scalar) -> Flag:
        """Whether it will not catch up, at its `pace` of energy a step."""
        behind = ~(walker.energy - incumbent.energy < _STEPS_AHEAD * pace)
        return (behind & (self.builds >= _LEAST_BUILDS)) | (self.builds >= _MOST_BUILDS)

    def next_start(self, frame: Frame, point: Point, paused: Paused) -> tuple["Rivals", Orbitals]:
        """The next rival of `point`. If there is none, the result is not `running`."""
        due = self.held_is_due & differ(frame.density(self.held), point.density)
        spins_are_due = ~due & (point.energy < self.spins_due_below)
        below = jnp.where(spins_are_due, point.energy - _NEWS, self.spins_due_below)
        orbitals, held, held_is_due = self.held, self.held, jnp.array(False)
        if len(point.orbitals) == 2 or len(set(frame.occupied)) == 2:
            others = _other_open_shells if frame.shared else _other_spins
            starts, new = others(frame, self.sites, point)
            new &= spins_are_due
            orbitals = jnp.where(due, orbitals, starts[jnp.argmax(new)])
            due, held, held_is_due = due | new.any(), starts[-1], new.sum() > 1
        walker = tree.replace(point, feasible=jnp.array(False))  # so that the start is taken
        builds = due.astype(jnp.int32)
        return Rivals(walker, builds, paused, held, held_is_due, below, self.sites), orbitals


def _other_spins(frame: Frame, sites: Sites, point: Point) -> tuple[Orbitals, Flag]:
    """Two unrestricted starts, stacked, and which of them are worth a try."""
    fixed = Magnet(*tree.stop_gradient((frame, sites, point)))
    signs = fixed.antiferromagnet()  # each is ±1

    def start(field: Scalar) -> Orbitals:
        matrices = Magnet(frame, sites, point).polarised(signs, field)
        return lowest_orbitals(frame, jnp.zeros_like(matrices), matrices, 0.0)

    starts = jax.vmap(start)(jnp.array([_FIELD, 0], point.energy.dtype))
    if frame.occupied[0] == frame.occupied[1]:  # without a field it would stay a closed shell
        starts = starts.at[1, 1].set(starts[1, 1][:, fixed.order_with_open_pair(starts[1, 1])])
    return starts, _are_new(frame, starts, point) & (frame.broken_pairs(point.density) > 0.5)


def _other_open_shells(frame: Frame, sites: Sites, point: Point) -> tuple[Orbitals, Flag]:
    """The same for shared orbitals: their open shells gathered on either of the two main sites."""
    main = Magnet(*tree.stop_gradient((frame, sites, point))).largest_moments(2)

    def start(site: Count) -> Orbitals:
        matrices = Magnet(frame, sites, point).gathered_on(site)
        return lowest_orbitals(frame, jnp.zeros_like(matrices), matrices, 0.0)

    starts = jax.vmap(start)(main)
    return starts, _are_new(frame, starts, point) & (sites.owners.max() > 0)


def _are_new(frame: Frame, starts: Orbitals, point: Point) -> Flag:
    return jax.vmap(lambda start: differ(frame.density(start), point.density))(starts)


def differ(first: Matrices, second: Matrices) -> Flag:
    """Whether some orbital of one is turned by more than 45° out of the other's."""
    return jnp.max(jnp.linalg.eigvalsh(first - second)) ** 2 > 0.5
