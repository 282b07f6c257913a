"""What `Auto` remembers: the pairs, the state of each phase, and the rivals."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ...core.algebra import tree
from ...core.scalars import Count, Flag
from ..orbitals.frame import Frame, Point
from ..orbitals.rotations import Rotations
from ..problem import Problem
from .constants import Constants
from .descend import Descent
from .escape import Escape
from .multistart import Rivals
from .pairs import Pairs
from .refill import Refill
from .stability import Check
from .starts import sites_of

# In the order of the branches of `Auto.decide`. A refill is a special trial within a descent.
DESCENDING, CHECKING, ESCAPING, REFILLING = range(4)


class Phases(eqx.Module):
    """The state of each phase, and which one asked for the pending build."""

    current: Count
    descent: Descent
    check: Check
    escape: Escape
    refill: Refill

    @classmethod
    def start(cls, frame: Frame, point: Point, constants: Constants) -> "Phases":
        check = Check.empty(Rotations(frame, point.orbitals).count, point.energy)
        like, current = point.energy, jnp.int32(DESCENDING)
        descent = Descent.start(like, constants)
        return cls(current, descent, check, Escape.start(like), Refill.start(like))

    def entering(self, phase: int, **parts: Any) -> "Phases":
        return tree.replace(self, current=jnp.int32(phase), **parts)

    @property
    def stable(self) -> Flag:
        return (self.current == CHECKING) & self.check.stable


class Memory(eqx.Module):
    pairs: Pairs
    phases: Phases
    rivals: Rivals

    def with_sites(self, frame: Frame, problem: Problem) -> "Memory":
        rivals = tree.replace(self.rivals, sites=sites_of(frame, problem.sites))
        return tree.replace(self, rivals=rivals)

    def restarted(self, frame: Frame, point: Point, constants: Constants, afresh: Flag) -> "Memory":
        """For a new start. The pairs stay, since in Hartree-Fock they hold everywhere.

        But they span the way to the last minimum, and lead back to it. A start `afresh` drops them.
        """
        rivals = tree.replace(Rivals.none(frame, point), sites=self.rivals.sites)
        return Memory(self.pairs.forget(afresh), Phases.start(frame, point, constants), rivals)

    @property
    def remark(self) -> str:
        """What `Solution.message` adds."""
        check, escape = self.phases.check, self.phases.escape
        if self.phases.current == ESCAPING and escape.hopeless:
            return (
                " The Hessian has a negative eigenvalue, but no step along it lowers the energy, "
                "so the check of stability could not decide."
            )
        if self.phases.current == CHECKING and check.exhausted and not check.stable:
            return f" The check of stability could not decide within {check.builds} builds."
        return ""
