"""What `Auto` remembers: the secant pairs, the state of each phase, and that of the multi-start."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ...core.algebra import tree
from ...core.scalars import Count, Flag
from ..orbitals import Frame, Point, Rotations, Sites
from .constants import Constants
from .descent import Descent
from .escape import Escape
from .multistart import MultiStart
from .refill import Refill
from .secants import SecantPairs
from .stability import StabilityAnalysis

# In the order of the branches of `Auto.decide`. A refill is a special trial within a descent.
DESCENDING, ANALYSING, ESCAPING, REFILLING = range(4)


class Phases(eqx.Module):
    """The state of each phase, and which one asked for the pending build."""

    current: Count
    descent: Descent
    stability: StabilityAnalysis
    escape: Escape
    refill: Refill

    @classmethod
    def start(cls, frame: Frame, point: Point, constants: Constants) -> "Phases":
        stability = StabilityAnalysis.empty(Rotations(frame, point.orbitals).count, point.energy)
        like, current = point.energy, jnp.int32(DESCENDING)
        descent = Descent.start(like, constants)
        return cls(current, descent, stability, Escape.start(like), Refill.start(like))

    def enter(self, phase: int, **parts: Any) -> "Phases":
        return tree.replace(self, current=jnp.int32(phase), **parts)

    @property
    def stable(self) -> Flag:
        return (self.current == ANALYSING) & self.stability.stable


class Memory(eqx.Module):
    pairs: SecantPairs
    phases: Phases
    multistart: MultiStart

    @classmethod
    def start(
        cls, pairs: SecantPairs, frame: Frame, point: Point, sites: Sites, constants: Constants
    ) -> "Memory":
        return cls(pairs, Phases.start(frame, point, constants), MultiStart.none(point, sites))

    @property
    def remark(self) -> str:
        """What `Solution.message` adds."""
        stability, escape = self.phases.stability, self.phases.escape
        if self.phases.current == ESCAPING and escape.is_hopeless:
            return (
                " The Hessian has a negative eigenvalue, but no step along it lowers the energy, "
                "so the stability analysis could not decide."
            )
        if self.phases.current == ANALYSING and stability.is_exhausted and not stability.stable:
            return f" The stability analysis could not decide within {stability.builds} builds."
        return ""
