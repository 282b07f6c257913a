"""What PySCF does after each cycle: a line of the log, the checkpoint file, and the callback."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from pyscf.lib import logger

from ....core.loop import solver_jit
from ....core.outcome import RESULTS
from ....trust.minimiser import State
from ....trust.response.outputs import describe, drop_spin_axes
from .fock_builder import FockBuilder
from .kinds import to_pyscf_density
from .results import MolecularOrbitals


def is_watched(mf: Any) -> bool:
    """Whether anyone would notice. Every object has a temporary checkpoint file."""
    own_file = mf.chkfile and mf.chkfile != getattr(getattr(mf, "_chkfile", None), "name", None)
    return callable(mf.callback) or mf.verbose >= logger.INFO or bool(own_file)


class Cycles:
    """A cycle is a move to new orbitals. Rejected trials and response builds are none."""

    def __init__(self, builder: FockBuilder, guess: Any, tol: float, limit: float) -> None:
        self.mf, self.limit = builder.mf, limit
        self.names: dict[str, Any] = {
            "mf": self.mf,
            "mol": self.mf.mol,
            "h1e": builder.core,
            "s1e": self.mf.get_ovlp(),
            "conv_tol": self.mf.conv_tol,
            "conv_tol_grad": tol,
            "cycle": -1,
            "dm": to_pyscf_density(self.mf, guess),
            "e_tot": 0.0,
        }

    @property
    def count(self) -> int:
        return self.names["cycle"] + 1

    def report(
        self, energy: float, norm: float, density: Any, fock: Any, found: MolecularOrbitals
    ) -> None:
        """With the local names of PySCF's own loop, which callbacks rely on."""
        old, matrix = self.names, to_pyscf_density(self.mf, density)
        fock = np.array(fock).reshape(matrix.shape)
        self.names = new = old | found._asdict()
        new.update(cycle=old["cycle"] + 1, e_tot=energy, last_hf_e=old["e_tot"], fock=fock)
        new.update(dm=matrix, dm_last=old["dm"], norm_ddm=np.linalg.norm(matrix - old["dm"]))
        new.update(vhf=fock - old["h1e"], norm_gorb=norm, scf_conv=norm <= old["conv_tol_grad"])
        line = "cycle= %d E= %.15g  delta_E= %4.3g  |g|= %4.3g  |ddm|= %4.3g"
        logger.info(self.mf, line, self.count, energy, energy - old["e_tot"], norm, new["norm_ddm"])
        self.mf.dump_chk(new)
        if callable(self.mf.callback):
            self.mf.callback(dict(new))

    def watch(self, state: State) -> State:
        point, status = state.point, state.status
        if not (point.idempotent and status.metrics["accepted"]):
            return state
        seen = jax.device_get(_describe_point(state))
        found, norm = MolecularOrbitals.of(self.mf, seen), float(point.residual_norm)
        self.report(float(point.energy), norm, seen["density"], seen["fock"], found)
        if self.count >= self.limit and status.running and not self.names["scf_conv"]:
            return eqx.tree_at(lambda s: s.status.result, state, RESULTS.max_steps_reached)
        return state


@solver_jit
def _describe_point(state: State) -> dict[str, Any]:
    frame, point = state.frame, state.point
    orbitals = frame.canonical(point.orbitals, point.fock)
    return drop_spin_axes(frame, describe(frame, orbitals, point.density, point.fock))
