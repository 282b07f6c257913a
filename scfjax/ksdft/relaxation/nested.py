"""Two nested loops, of which the inner one mostly takes a cycle or two.

The atoms move as soon as the forces are far larger than their error.
"""

import jax

from ...core.algebra import tree
from ...core.scalars import Real
from ...planewave.relaxation.bfgs import Curvature, move_by_bfgs
from ...planewave.relaxation.geometry import Geometry
from ...planewave.relaxation.state import State
from ..preconditioners.defaults import mixer_for
from .electrons import AbstractKohnShamRelaxer, Electrons


class Nested(AbstractKohnShamRelaxer):
    def init(self, tol: Real) -> State:
        geometry, mixer = Geometry.of(self.system), mixer_for(self.problem, self.mixer).for_map()
        electrons = Electrons(*self.first_electrons(), mixer.init(self.y0))
        return State.first(geometry, self.y0, electrons, Curvature.unknown(geometry), tol)

    def carry_over(self, earlier: State, fresh: State) -> State:
        electrons = tree.replace(earlier.electrons, mixer=fresh.electrons.mixer)
        return tree.replace(fresh, electrons=electrons, memory=earlier.memory.carried_over())

    def step(self, state: State) -> State:
        state, trial, residual, bands = self.cycle(state)
        mixer = mixer_for(self.at(trial.geometry), self.mixer).for_map()
        mixed, history = mixer.step(trial.density, residual, state.electrons.mixer, bands)
        bonds = state.electrons.bonds + (mixed - trial.density) * trial.geometry.volume

        def move() -> tuple[State, Electrons]:
            onward = move_by_bfgs(self.system, self.freedom, state, trial)
            return onward, Electrons(bonds, bands, mixer.warm_start(mixed, history))

        state, electrons = jax.lax.cond(
            state.may_move(self.freedom, trial),
            move,
            lambda: (state, Electrons(bonds, bands, history)),
        )
        return tree.replace(state, electrons=electrons)
