"""Two nested loops, of which the inner one mostly takes a cycle or two.

The atoms move as soon as the forces are far larger than their error.
"""

import jax

from ...core.algebra import tree
from ...core.scalars import Real
from ...mixers import MixerState
from ...planewave.relaxation.bfgs import Curvature, move_by_bfgs
from ...planewave.relaxation.state import State
from ..guess.superposition import hirshfeld_moments
from ..preconditioners.defaults import mixer_for
from .electrons import AbstractKohnShamRelaxer


class Nested(AbstractKohnShamRelaxer):
    def init(self, tol: Real) -> State:
        mixer = mixer_for(self.problem, self.mixer).for_map()
        return self.first_state(mixer.init(self.y0), Curvature.unknown(self.start), tol)

    def carry_over(self, earlier: State, fresh: State) -> State:
        electrons = tree.replace(self.inherited(earlier, fresh), mixer=fresh.electrons.mixer)
        return tree.replace(fresh, electrons=electrons, memory=earlier.memory.carried_over())

    def step(self, state: State) -> State:
        state, trial, residual = self.cycle(state)
        electrons, problem = state.electrons, self.at(trial.geometry)
        mixer = mixer_for(problem, self.mixer).for_map()
        mixed, history = mixer.step(trial.density, residual, electrons.mixer, electrons.bands)
        # The atoms take along the moments that they have now.
        has_spin = electrons.moments is not None
        moments = hirshfeld_moments(problem.system, self.atoms, mixed) if has_spin else None
        bonds = self.bonds_of(mixed, trial.geometry, moments)

        def move() -> tuple[State, MixerState]:
            onward = move_by_bfgs(self.system, self.freedom, state, trial)
            return onward, mixer.warm_start(mixed, history)

        state, history = jax.lax.cond(
            state.may_move(self.freedom, trial), move, lambda: (state, history)
        )
        electrons = tree.replace(electrons, bonds=bonds, moments=moments, mixer=history)
        return tree.replace(state, electrons=electrons)
