"""The energy of a mean-field object: in JAX where that is possible, and otherwise from PySCF."""

import contextlib
from typing import Any, ClassVar

import numpy as np
from pyscf import ao2mo, lib, scf

from ... import trust
from .kinds import is_a, is_open, is_periodic, is_standard, real, their_density, with_two_spins

INTEGRAL_MEMORY = 2e9  # bytes
_STEP = 1e-5  # of a finite difference, in a density change of unit norm


def energy_of(mf: Any, integral_memory: float) -> trust.AbstractEnergy:
    core = real(mf, "a core Hamiltonian (get_hcore)", mf.get_hcore())
    size, fitted = core.shape[-1], getattr(mf, "with_df", None) is not None
    if hasattr(mf, "xc") or not _has_plain_repulsion(mf):
        return PySCFEnergy(mf, core)
    if is_periodic(mf) or core.ndim == 3:
        return PySCFHartreeFock(mf, core)  # pyright: ignore[reportCallIssue]
    if fitted:
        needed = 8 * mf.with_df.get_naoaux() * size**2
    else:
        needed = 8 * (size * (size + 1) // 2) ** 2 * (2 if is_open(mf) else 1)
    if needed > integral_memory:
        return PySCFHartreeFock(mf, core)  # pyright: ignore[reportCallIssue]
    # With no electrons, the energy is that of the nuclei and of corrections such as dispersion.
    nothing = np.zeros((2, size, size) if is_open(mf) else (size, size))
    with lib.temporary_env(mf, scf_summary=dict(mf.scf_summary), verbose=0):
        constant = float(scf.hf.energy_tot(mf, nothing, core, nothing))
    if fitted:
        factors = np.concatenate([lib.unpack_tril(block) for block in mf.with_df.loop()])
        return trust.FittedHartreeFock(core, constant, factors)  # pyright: ignore[reportArgumentType]
    if mf._eri is None and mf._is_mem_enough():  # as its own first build would
        mf._eri = mf.mol.intor("int2e", aosym="s8")
    integrals = mf.mol.intor("int2e", aosym="s8") if mf._eri is None else mf._eri
    integrals = ao2mo.restore(4, real(mf, "two-electron integrals", integrals), size)
    return trust.PackedHartreeFock.from_integrals(core, constant, integrals, is_open(mf))


def _has_plain_repulsion(mf: Any) -> bool:
    """Whether J and K are the plain or the density-fitted ones, and nothing is added to them."""
    methods = ("get_veff", "get_jk", "energy_elec", "energy_tot")
    plain = all(is_standard(mf, name, "pyscf.df.df_jk") for name in methods)
    return plain and not getattr(mf, "only_dfj", False)


class Builder:
    """Holds the mean-field object, its latest Fock builds, and the latest response function."""

    def __init__(self, mf: Any, core: np.ndarray) -> None:
        self.mf, self.core = mf, core
        self.potentials: list[tuple[np.ndarray, Any]] = []
        self.reference, self.respond = None, None

    def potential(self, density: Any) -> Any:
        """`get_veff`, unless it is one of the last two, as a solution nearly always is."""
        matrix = their_density(self.mf, density)
        for known, potential in self.potentials:
            if np.abs(known - matrix).max() < 1e-13 * np.abs(matrix).max():
                return potential
        return self._built(matrix)

    def _built(self, matrix: np.ndarray) -> Any:
        self.potentials = [(matrix, self.mf.get_veff(self.mf.mol, matrix)), *self.potentials[:1]]
        return self.potentials[0][1]

    def fock(self, potential: Any) -> np.ndarray:
        solvent = getattr(potential, "v_solvent", 0)
        return self.core + real(self.mf, "a potential (get_veff)", potential) + solvent

    def evaluate(self, density: Any) -> tuple[np.ndarray, np.ndarray]:
        matrix = their_density(self.mf, density)
        potential = self._built(matrix)
        energy = self.mf.energy_tot(matrix, self.core, potential)
        return np.asarray(np.real(energy)), self.fock(potential).reshape(density.shape)

    def response(self, density: Any, change: Any) -> np.ndarray:
        if self.respond is None or not np.array_equal(density, self.reference):  # pyright: ignore[reportArgumentType]
            self.reference = np.array(density)
            self.respond = self._analytic(density) or self._by_difference(density)
        with self._solvent_follows():
            response = self.respond(their_density(self.mf, change))
        return np.real(np.asarray(response)).reshape(density.shape)

    def _analytic(self, density: Any) -> Any:
        """PySCF's response, unless it has none or `get_veff` has a part that it does not know."""
        mf = self.mf
        bare = mf.undo_solvent() if is_a(mf, "_Solvation") else mf
        if not is_standard(bare, "get_veff", "pyscf.df.df_jk") or "get_veff" in vars(mf):
            return None
        # Any factors of D will do for orbitals: the kernel depends on D alone.
        weights, factors = np.linalg.eigh(their_density(mf, density))
        with contextlib.suppress(NotImplementedError):
            mf = with_two_spins(mf) if is_a(mf, "ROHF") else mf
            return mf.gen_response(factors, np.maximum(weights, 0), hermi=1)

    def _by_difference(self, density: Any) -> Any:
        matrix, fock = their_density(self.mf, density), self.fock(self.potential(density))
        return lambda change: (
            (self.fock(self.mf.get_veff(self.mf.mol, matrix + _STEP * change)) - fock) / _STEP
        )

    def _solvent_follows(self) -> Any:
        """By default PySCF leaves the solvent behind, as in a fast excitation."""
        if not is_a(self.mf, "_Solvation"):
            return contextlib.nullcontext()
        solvent = self.mf.with_solvent
        return lib.temporary_env(solvent, equilibrium_solvation=not solvent.frozen)


class PySCFEnergy(trust.AbstractEnergy):
    """An energy whose Fock matrix and response PySCF builds."""

    builder: Builder
    on_host: ClassVar[bool] = True

    def __init__(self, mf: Any, core: np.ndarray) -> None:
        self.builder = Builder(mf, core)

    def evaluate(self, density: Any) -> Any:
        return self.builder.evaluate(density)

    def response(self, density: Any, change: Any) -> Any:
        return self.builder.response(density, change)


class PySCFHartreeFock(PySCFEnergy):
    """The same, for Hartree-Fock that cannot run in JAX, as with too many integrals."""

    quadratic: ClassVar[bool] = True


def builder_for(mf: Any, energy: Any) -> Builder:
    """The energy's own, or for one that runs in JAX a new one."""
    return energy.builder if isinstance(energy, PySCFEnergy) else Builder(mf, np.array(energy.core))
