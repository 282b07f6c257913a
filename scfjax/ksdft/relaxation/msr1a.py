"""The density and the atoms as one fixed point (Marks, 2013).

The mixer's y is the bonds' density with the change of the geometry, and its residual F(ρ) - ρ with
the forces. The density keeps its preconditioner and its weight, and the atoms get the force field
for both, so that each part counts by its energy.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from ... import mixers
from ...core.algebra import divide, tree
from ...core.checks import require_instance
from ...core.scalars import Real, Scalar
from ...mixers.base import apply_preconditioner
from ...mixers.space import Suggested
from ...planewave.grid import Field
from ...planewave.relaxation.bfgs import LONGEST_MOVE
from ...planewave.relaxation.force_field import ForceField
from ...planewave.relaxation.geometry import Change, length
from ...planewave.relaxation.state import State
from ..preconditioners.defaults import LongWaves, equipped
from .electrons import AbstractKohnShamRelaxer

Both = tuple[Field, Change]


class MSR1a(eqx.Module):
    """For `relax`: one mixer for the density and the atoms together.

    Attributes:
        mixer: Any. It gets the defaults of `ksdft.equipped` for the density.
    """

    mixer: mixers.AbstractMixer = eqx.field(
        default_factory=lambda: mixers.MSR1(first_step_size=0.5)
    )

    def __check_init__(self) -> None:
        require_instance("mixer", self.mixer, mixers.AbstractMixer, "scfjax.mixers.MSR1()")


class _Energies(eqx.Module):
    """The weight of both parts."""

    of_density: Callable[[Field], Field]
    factor: Scalar
    of_atoms: ForceField

    def __call__(self, vector: Both) -> Both:
        return self.factor * self.of_density(vector[0]), self.of_atoms(vector[1])


class Together(AbstractKohnShamRelaxer):
    def _joint_mixer(self) -> mixers.AbstractMixer:
        """It is handed residuals that are preconditioned already."""
        mixer, grid = equipped(self.mixer, self.problem).for_map(), self.system.grid
        own = mixer.weight or LongWaves(self.system)
        weight = _Energies(own, grid.volume_element / grid.volume**2, ForceField.of(self.system))
        return tree.replace(mixer, preconditioner=None, weight=Suggested(weight))

    def init(self, tol: Real) -> State:
        return self.first_state(
            self._joint_mixer().init((self.y0, self.start.no_change)), None, tol
        )

    def carry_over(self, earlier: State, fresh: State) -> State:
        last = self.inherited(earlier, fresh)
        history = self._joint_mixer().warm_start((last.bonds, self.start.no_change), last.mixer)
        return tree.replace(fresh, electrons=tree.replace(last, mixer=history))

    def step(self, state: State) -> State:
        state, trial, residual = self.cycle(state)
        geometry, freedom, electrons = trial.geometry, self.freedom, state.electrons
        of_density = equipped(self.mixer, self.at(geometry))
        screened = apply_preconditioner(of_density, residual, electrons.bands) * geometry.volume
        move = ForceField.of(geometry.on(self.system)).solve(freedom, -freedom.gradient(trial))
        y = electrons.bonds, freedom.change_to(geometry)
        mixed, history = self._joint_mixer().step(y, (screened, move), electrons.mixer)

        # A trust radius bounds the move. While the density lags too far, the atoms wait for it.
        share = jnp.minimum(1, divide(LONGEST_MOVE, length(mixed[1] - y[1])))
        bonds, change = jax.tree.map(lambda old, new: old + share * (new - old), y, mixed)
        moved = state.moved(trial, freedom.geometry(change), None, jnp.array(False))
        waiting = state, electrons.bonds + screened
        state, bonds = tree.where(state.may_move(freedom, trial), (moved, bonds), waiting)
        return tree.replace(state, electrons=tree.replace(electrons, bonds=bonds, mixer=history))
