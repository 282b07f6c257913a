"""The preconditioner and the inner product that suit a Kohn-Sham density."""

import math

import equinox as eqx
import jax.numpy as jnp

from ... import mixers
from ...core.algebra import tree
from ...core.scalars import as_leaf
from ...mixers.space import Suggested
from ...planewave import Grid, System
from ...planewave.grid import Field
from ...planewave.pseudopotentials.norm_conserving import with_projectors
from ..problem import Problem
from .dielectric import LDOS, require_on
from .polarisable import Polarisable

SPIN_WEIGHT = 1 / math.pi  # bohr², the Coulomb kernel of a wave of length 1 bohr
_FIRST_BETA = 1.0
_SHORT_WAVES = 0.1  # bohr², so that none is ignored
_LONGEST_WAVE = 0.03  # 1/bohr²


class LongWaves(eqx.Module):
    """For a mixer's `weight`: the Hartree energy, in which long waves of the charge count most."""

    grid: Grid

    def __init__(self, system: System) -> None:
        self.grid = system.grid

    def __call__(self, vector: Field) -> Field:
        require_on(self.grid, vector)
        kernel = _SHORT_WAVES + 4 * jnp.pi / (self.grid.q_squared + _LONGEST_WAVE)
        if vector.ndim == 3:
            return self.grid.convolve(kernel, vector)
        charge = jnp.mean(vector, 0)
        return self.grid.convolve(kernel, charge) + SPIN_WEIGHT * (vector - charge)


def equipped(mixer: mixers.AbstractMixer, problem: Problem) -> mixers.AbstractMixer:
    """The mixer with `Polarisable` and `LongWaves`, where it has no preconditioner or weight.

    `Auto` then starts with a whole step. If all potentials are local, the mixer gets `LDOS` alone:
    their electrons are nearly free.
    """
    system, changes = problem.system, {}
    if not with_projectors(system.pseudopotentials):
        is_bare = mixer.preconditioner is None
        return tree.replace(mixer, preconditioner=LDOS(system)) if is_bare else mixer
    if mixer.weight is None:
        changes["weight"] = Suggested(LongWaves(system))
    if mixer.preconditioner is None:
        changes["preconditioner"] = Polarisable(problem)
        if isinstance(mixer, mixers.Auto) and mixer.first_beta is None:
            changes["first_beta"] = as_leaf(_FIRST_BETA)
    return tree.replace(mixer, **changes)


def mixer_for(problem: Problem, mixer: mixers.AbstractMixer) -> mixers.AbstractMixer:
    """What a solve runs. `Auto` has the defaults, unless it was given a preconditioner."""
    if isinstance(mixer, mixers.Auto) and mixer.preconditioner is None:
        return equipped(mixer, problem)
    if isinstance(old := mixer.preconditioner, Polarisable):
        # It may be from a problem with other plane waves or more symmetry.
        return tree.replace(mixer, preconditioner=tree.replace(old, problem=problem))
    return mixer
