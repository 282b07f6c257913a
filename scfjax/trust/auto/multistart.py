"""Multi-start: once a descent has all but settled, other starts may each take a few steps.

Minima often differ in a way that no local step finds. In a transition metal it is how many
electrons are in the d shell: the plain first step and one that stays near the guess can disagree,
and either may be right. Where electrons are unpaired it is which atoms hold their spins, and the
exchange splitting of F keeps each pattern in place. So the other starts are made without that
splitting: opposed high-spin atoms, or paired bonds with the open shells side by side on one atom.

The descent from such a start is the *candidate*. It runs only if it fills other orbitals than the
solver's point does, and it takes that point's place as soon as it is lower.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from ...core.algebra import tree
from ...core.scalars import Count, Flag, Scalar
from ..energies import Matrices
from ..orbitals import Frame, Orbitals, Point, Sites, SiteSpins
from .descent import Descent

_SETTLED = 1e-4  # Hartree; the gain of a step below which a descent has all but settled
_LEAST_BUILDS, _MOST_BUILDS = 3, 16  # for a candidate that is still behind
_STEPS_AHEAD = 10  # in which it should catch up
_FIELD = 0.15  # Hartree; on each atom, for the antiferromagnet
_MARGIN = 1e-5  # Hartree; a candidate that is lower by less has found the same state
_RETRY_DROP = 1e-3  # Hartree; the spins are tried again once the energy has fallen so far


class Paused(eqx.Module):
    """The descent to go back to if a candidate loses."""

    descent: Descent
    orbitals: Orbitals  # of its next trial
    arrived: Flag


class MultiStart(eqx.Module):
    candidate: Point  # where the running candidate stands
    builds: Count  # that it has asked for; zero if none is running
    paused: Paused
    queued: Orbitals  # a start in waiting; at first, the step that stays near the guess
    queued_is_due: Flag
    spins_due_below: Scalar  # an energy
    sites: Sites

    @classmethod
    def none(cls, point: Point, sites: Sites) -> "MultiStart":
        never, no = jnp.full_like(point.energy, -jnp.inf), jnp.array(False)
        paused = Paused(Descent(*[jnp.zeros_like(never)] * 4), point.orbitals, no)
        return cls(point, jnp.int32(0), paused, point.orbitals, no, never, sites)

    @property
    def running(self) -> Flag:
        return self.builds > 0

    def enable(self, queued: Orbitals, due: Flag) -> "MultiStart":
        """After a rough guess. A start from orbitals is the user's choice of state, and stays."""
        always = jnp.full_like(self.spins_due_below, jnp.inf)
        return tree.replace(self, queued=queued, queued_is_due=due, spins_due_below=always)

    def is_due(self, point: Point, descent: Descent) -> Flag:
        settled = point.idempotent & (descent.predicted < _SETTLED) & ~self.running
        return settled & (self.queued_is_due | (point.energy < self.spins_due_below))

    def has_won(self, candidate: Point, incumbent: Point) -> Flag:
        return self.running & (candidate.energy < incumbent.energy - _MARGIN)

    def is_hopeless(self, candidate: Point, incumbent: Point, pace: Scalar) -> Flag:
        """Whether it will not catch up, at its `pace` of energy a step."""
        behind = ~(candidate.energy - incumbent.energy < _STEPS_AHEAD * pace)
        return (behind & (self.builds >= _LEAST_BUILDS)) | (self.builds >= _MOST_BUILDS)

    def next_start(
        self, frame: Frame, point: Point, paused: Paused
    ) -> tuple["MultiStart", Orbitals]:
        """The next candidate's start. If there is none, the result is not `running`."""
        due = self.queued_is_due & fill_other_orbitals(frame.density(self.queued), point.density)
        spins_are_due = ~due & (point.energy < self.spins_due_below)
        below = jnp.where(spins_are_due, point.energy - _RETRY_DROP, self.spins_due_below)
        orbitals, queued, queued_is_due = self.queued, self.queued, jnp.array(False)
        if len(point.orbitals) == 2 or (frame.shared and frame.bounds.min() < frame.bounds.max()):
            others = _other_open_shells if frame.shared else _other_spins
            starts, new = others(frame, self.sites, point)
            new &= spins_are_due
            orbitals = jnp.where(due, orbitals, starts[jnp.argmax(new)])
            due, queued, queued_is_due = due | new.any(), starts[-1], new.sum() > 1
        candidate = tree.replace(point, idempotent=jnp.array(False))  # so that the start is taken
        builds = due.astype(jnp.int32)
        return MultiStart(
            candidate, builds, paused, queued, queued_is_due, below, self.sites
        ), orbitals


def _other_spins(frame: Frame, sites: Sites, point: Point) -> tuple[Orbitals, Flag]:
    """Two unrestricted starts, stacked, and which of them are worth a try."""
    fixed = SiteSpins(*tree.stop_gradient((frame, sites, point)))
    signs = fixed.antiferromagnet()  # each is ±1

    def start(field: Scalar) -> Orbitals:
        return frame.lowest_of(SiteSpins(frame, sites, point).fock_in_field(signs, field))

    starts = jax.vmap(start)(jnp.array([_FIELD, 0], point.energy.dtype))
    # With no excess of one spin and no field, it would stay a closed shell.
    opened = starts[1, 1][:, fixed.order_with_open_pair(starts[1, 1])]
    starts = starts.at[1, 1].set(jnp.where(frame.excess == 0, opened, starts[1, 1]))
    return starts, _are_new(frame, starts, point) & (frame.broken_pairs(point.density) > 0.5)


def _other_open_shells(frame: Frame, sites: Sites, point: Point) -> tuple[Orbitals, Flag]:
    """The same for shared orbitals: their open shells gathered on either of the two main sites."""
    main = SiteSpins(*tree.stop_gradient((frame, sites, point))).largest_moments(2)

    def start(site: Count) -> Orbitals:
        return frame.lowest_of(SiteSpins(frame, sites, point).fock_with_well(site))

    starts = jax.vmap(start)(main)
    return starts, _are_new(frame, starts, point) & (sites.owners.max() > 0) & (frame.excess != 0)


def _are_new(frame: Frame, starts: Orbitals, point: Point) -> Flag:
    return jax.vmap(lambda start: fill_other_orbitals(frame.density(start), point.density))(starts)


def fill_other_orbitals(first: Matrices, second: Matrices) -> Flag:
    """Whether some orbital of one is turned by more than 45° out of the other's."""
    return jnp.max(jnp.linalg.eigvalsh(first - second)) ** 2 > 0.5
