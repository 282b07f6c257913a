"""The preconditioner and the inner product that suit a Kohn-Sham density."""

import math

import jax.numpy as jnp

from ... import mixers
from ...core.algebra import tree
from ...core.scalars import Real, as_leaf, number
from ...mixers.space import Suggested
from ...planewave import System
from ...planewave.grid import Field
from ...planewave.pseudopotentials.norm_conserving import with_projectors
from ..problem import Problem
from .binding import AbstractOnGrid, bind_parts, grid_of
from .dielectric import LDOS
from .polarisable import Polarisable

SPIN_WEIGHT = 1 / math.pi  # bohr², the Coulomb kernel of a wave of length 1 bohr
_FIRST_BETA = 1.0


class LongWaves(AbstractOnGrid):
    """For a mixer's `weight`: the Hartree energy, in which long waves of the charge count most.

    Its kernel is `short_waves` + 4π/(q² + `longest_wave`), and `spin_weight` for the magnetisation.
    """

    short_waves: Real = number(low=0)  # bohr², so that none is ignored
    longest_wave: Real = number(low=0)  # 1/bohr²
    spin_weight: Real = number(low=0)  # bohr²

    def __init__(
        self,
        system: System | None = None,
        short_waves: Real = 0.1,
        longest_wave: Real = 0.03,
        spin_weight: Real = SPIN_WEIGHT,
    ) -> None:
        self.grid, self.spin_weight = grid_of(system), spin_weight
        self.short_waves, self.longest_wave = short_waves, longest_wave

    def __call__(self, vector: Field) -> Field:
        self.require_grid_of(vector)
        kernel = self.short_waves + 4 * jnp.pi / (self.grid.q_squared + self.longest_wave)
        if vector.ndim == 3:
            return self.grid.convolve(kernel, vector)
        charge = jnp.mean(vector, 0)
        return self.grid.convolve(kernel, charge) + self.spin_weight * (vector - charge)


def equipped(mixer: mixers.AbstractMixer, problem: Problem) -> mixers.AbstractMixer:
    """The mixer with `Polarisable` and `LongWaves`, where it has no preconditioner or weight.

    `Auto` then starts with a whole step. If all potentials are local, the mixer gets `LDOS` alone:
    their electrons are nearly free. All its parts are bound to the problem.
    """
    is_local, changes = not with_projectors(problem.system.pseudopotentials), {}
    if mixer.weight is None and not is_local:
        changes["weight"] = Suggested(LongWaves())
    if mixer.preconditioner is None:
        changes["preconditioner"] = LDOS() if is_local else Polarisable()
        if isinstance(mixer, mixers.Auto) and mixer.first_beta is None and not is_local:
            changes["first_beta"] = as_leaf(_FIRST_BETA)
    return _bind(tree.replace(mixer, **changes), problem)


def mixer_for(problem: Problem, mixer: mixers.AbstractMixer) -> mixers.AbstractMixer:
    """What a solve runs. `Auto` has the defaults, unless it was given a preconditioner."""
    is_bare = isinstance(mixer, mixers.Auto) and mixer.preconditioner is None
    return equipped(mixer, problem) if is_bare else _bind(mixer, problem)


def _bind(mixer: mixers.AbstractMixer, problem: Problem) -> mixers.AbstractMixer:
    """Also a part that is bound already, since that may be to another problem."""
    return bind_parts(lambda part: part.for_problem(problem), mixer)
