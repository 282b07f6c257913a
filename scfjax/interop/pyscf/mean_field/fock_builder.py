"""Fock builds by PySCF, in NumPy."""

import contextlib
from typing import Any

import numpy as np
from pyscf import lib

from .kinds import is_a, is_standard, real_matrix, to_pyscf_density, with_two_spins

_STEP = 1e-5  # of a finite difference, in a density change of unit norm


class FockBuilder:
    """Holds the mean-field object, its latest Fock builds, and the latest response function."""

    def __init__(self, mf: Any, core: np.ndarray | None = None) -> None:
        self.mf, self.core = mf, np.zeros_like(mf.get_ovlp()) if core is None else core
        self.potentials: list[tuple[np.ndarray, Any]] = []
        self.reference, self.respond = None, None

    def potential(self, density: Any) -> Any:
        """`get_veff`, unless it is one of the last two, as a solution nearly always is."""
        matrix = to_pyscf_density(self.mf, density)
        for known, potential in self.potentials:
            if np.abs(known - matrix).max() < 1e-13 * np.abs(matrix).max():
                return potential
        self.potentials = [(matrix, self.mf.get_veff(self.mf.mol, matrix)), *self.potentials[:1]]
        return self.potentials[0][1]

    def fock(self, potential: Any) -> np.ndarray:
        solvent = getattr(potential, "v_solvent", 0)
        return self.core + real_matrix(self.mf, "a potential (get_veff)", potential) + solvent

    def energy(self, density: Any) -> float:
        matrix = to_pyscf_density(self.mf, density)
        return float(np.real(self.mf.energy_tot(matrix, self.core, self.potential(density))))

    def evaluate(self, density: Any) -> tuple[np.ndarray, np.ndarray]:
        fock = self.fock(self.potential(density))
        return np.asarray(self.energy(density)), fock.reshape(density.shape)

    def response(self, density: Any, change: Any) -> np.ndarray:
        if self.respond is None or not np.array_equal(density, self.reference):  # pyright: ignore[reportArgumentType]
            self.reference = np.array(density)
            self.respond = self._analytic(density) or self._by_difference(density)
        with self._solvent_follows():
            response = self.respond(to_pyscf_density(self.mf, change))
        return np.real(np.asarray(response)).reshape(density.shape)

    def _analytic(self, density: Any) -> Any:
        """PySCF's response, unless it has none or `get_veff` has a part that it does not know."""
        mf = self.mf
        bare = mf.undo_solvent() if is_a(mf, "_Solvation") else mf
        if not is_standard(bare, "get_veff", "pyscf.df.df_jk") or "get_veff" in vars(mf):
            return None
        # Any factors of D will do for orbitals: the kernel depends on D alone.
        weights, factors = np.linalg.eigh(to_pyscf_density(mf, density))
        weights[np.abs(weights) < 1e-12] = 0
        with contextlib.suppress(NotImplementedError):
            mf = with_two_spins(mf) if is_a(mf, "ROHF") else mf
            with lib.temporary_env(mf, second_grids=None):  # a coarser grid for responses
                return mf.gen_response(factors, weights, hermi=1)

    def _by_difference(self, density: Any) -> Any:
        matrix, fock = to_pyscf_density(self.mf, density), self.fock(self.potential(density))

        def respond(change: np.ndarray) -> np.ndarray:
            step = _STEP / (np.linalg.norm(change) or 1)
            return (self.fock(self.mf.get_veff(self.mf.mol, matrix + step * change)) - fock) / step

        return respond

    def _solvent_follows(self) -> Any:
        """By default PySCF leaves the solvent behind, as in a fast excitation."""
        if not is_a(self.mf, "_Solvation"):
            return contextlib.nullcontext()
        solvent = self.mf.with_solvent
        return lib.temporary_env(solvent, equilibrium_solvation=not solvent.frozen)
