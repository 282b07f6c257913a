"""Solve a PySCF mean-field object with scfjax: RHF, UHF, ROHF, RKS, UKS and ROKS."""

from typing import Any, ClassVar, Unpack

import jax
import numpy as np

from .. import trust
from ..core.checks import needs_extra
from ..core.loop import SolveOptions, with_solve_options
from ..core.outcome import Solution, finish

with needs_extra("pyscf"):
    from pyscf import ao2mo, lib, scf

INTEGRAL_MEMORY = 2e9  # bytes

# What each of these changes is not an energy of one real, idempotent density matrix. They are
# matched by name, so that none of their modules has to be imported.
_REFUSED = {
    "GHF": "generalised spin orbitals",
    "DHF": "four-component spinors",
    "SymAdaptedRHF": "point-group symmetry (build the molecule with symmetry=False)",
    "SymAdaptedROHF": "point-group symmetry (build the molecule with symmetry=False)",
    "SymAdaptedUHF": "point-group symmetry (build the molecule with symmetry=False)",
    "_SmearingSCF": "smearing (see trust.ThermalMap)",
    "_Solvation": "a solvent model",
    "_CIAH_SOSCF": "the second-order wrapper (pass the object from before .newton())",
    "RKSpU": "DFT+U",
    "UKSpU": "DFT+U",
}


def problem(mf: Any, *, integral_memory: float = INTEGRAL_MEMORY) -> trust.Problem:
    """The problem that `mf` describes, with its initial guess.

    Args:
        mf: A PySCF mean-field object. It is not changed, but for what PySCF caches on it.
        integral_memory: Hartree-Fock runs wholly in JAX if its integrals take at most this many
            bytes: about 2K⁴ for K basis functions, or twice that for an open shell. Above it,
            and for Kohn-Sham, PySCF builds each Fock matrix.
    """
    return _problem(mf, None, integral_memory)


@with_solve_options(max_steps=1000)
def solve(
    mf: Any,
    solver: trust.AbstractMinimiser | None = None,
    dm0: Any = None,
    *,
    integral_memory: float = INTEGRAL_MEMORY,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Converge `mf` and fill it in, as `mf.kernel()` would; also if the solve fails.

    Args:
        mf: A PySCF mean-field object.
        solver: The solver. Default: `trust.Auto()`.
        dm0: A starting density matrix in PySCF's convention, in place of `mf.init_guess`.
        integral_memory: As for `problem`.
        **options: The `SolveOptions`. `tol` bounds ‖FDS - SDF‖, and defaults to the smaller of
            `mf.conv_tol_grad` and the root of `mf.conv_tol`. `max_steps`, 1000 by default, counts
            Fock and response builds; `mf.max_cycle` is not used.
    """
    posed, throw = _problem(mf, dm0, integral_memory), options.pop("throw", True)
    if options.get("tol") is None:
        options["tol"] = min(mf.conv_tol_grad or np.inf, mf.conv_tol**0.5)
    options["throw"] = False
    solution = trust.minimise(posed, solver, **options)
    _fill_in(mf, jax.device_get(solution))
    return finish(solution, throw)


def _check(mf: Any) -> None:
    name = type(mf).__name__
    if not isinstance(mf, scf.hf.SCF):
        raise TypeError(f"Expected a PySCF mean-field object such as scf.RHF(mol), got {name}.")
    reasons = [_REFUSED[kind.__name__] for kind in type(mf).__mro__ if kind.__name__ in _REFUSED]
    if hasattr(mf.mol, "lattice_vectors"):
        reasons.append("a periodic cell")
    if not reasons and not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        reasons.append("orbitals that are neither restricted nor unrestricted")
    reasons += [f"its own {method}" for method in ("get_occ", "get_fock") if method in vars(mf)]
    if reasons:
        raise NotImplementedError(f"scfjax cannot solve this {name}, which has {reasons[0]}.")


def _is_open(mf: Any) -> bool:
    return isinstance(mf, scf.uhf.UHF | scf.rohf.ROHF)


def _problem(mf: Any, dm0: Any, integral_memory: float) -> trust.Problem:
    _check(mf)
    mf.build()
    overlap = np.asarray(mf.get_ovlp())
    if not _is_open(mf) and mf.mol.spin != 0:
        raise ValueError(f"{type(mf).__name__} needs spin 0, and this has {mf.mol.spin}. Use ROHF.")
    guess = np.asarray(mf.get_init_guess(key=mf.init_guess) if dm0 is None else dm0)
    if guess.shape not in (overlap.shape, (2, *overlap.shape)):
        raise ValueError(f"The density has shape {guess.shape}, but the basis {overlap.shape}.")
    spins = guess if guess.ndim == 3 else np.array([guess / 2, guess / 2])
    return trust.Problem(
        overlap,
        tuple(map(int, mf.nelec)) if _is_open(mf) else int(mf.mol.nelectron),  # pyright: ignore[reportArgumentType]
        _energy(mf, integral_memory),
        shared_orbitals=isinstance(mf, scf.rohf.ROHF),
        guess=spins if _is_open(mf) else spins.mean(0),
        # PySCF's own choice of the independent functions, so that the energies are its energies.
        span=getattr(mf, "check_linear_dependency", lambda _: None)(overlap),
        float64=True,
    )


def _energy(mf: Any, integral_memory: float) -> trust.AbstractEnergy:
    core = np.asarray(mf.get_hcore())
    size, fitted = core.shape[0], getattr(mf, "with_df", None) is not None
    if hasattr(mf, "xc") or _has_own_repulsion(mf):
        return PySCFEnergy(mf, core)
    if fitted:
        needed = 8 * mf.with_df.get_naoaux() * size**2
    else:
        needed = 8 * (size * (size + 1) // 2) ** 2 * (2 if _is_open(mf) else 1)
    if needed > integral_memory:
        return PySCFHartreeFock(mf, core)  # pyright: ignore[reportCallIssue]
    constant = float(mf.energy_nuc()) + (mf.get_dispersion() if mf.do_disp() else 0.0)
    if fitted:
        factors = np.concatenate([lib.unpack_tril(block) for block in mf.with_df.loop()])
        return trust.FittedHartreeFock(core, constant, factors)  # pyright: ignore[reportArgumentType]
    integrals = mf.mol.intor("int2e", aosym="s8") if mf._eri is None else mf._eri
    integrals = ao2mo.restore(4, integrals, size)
    return trust.PackedHartreeFock.from_integrals(core, constant, integrals, _is_open(mf))


def _has_own_repulsion(mf: Any) -> bool:
    """Whether J and K are anything but the plain or the density-fitted ones."""
    methods = (getattr(mf, name) for name in ("get_veff", "get_jk", "energy_elec", "energy_tot"))
    plain = all(str(m.__module__).startswith(("pyscf.scf.", "pyscf.df.df_jk")) for m in methods)
    return not plain or bool(getattr(mf, "only_dfj", False))


class _Builder:
    """Holds the mean-field object, and the response function of the latest density."""

    def __init__(self, mf: Any, core: np.ndarray) -> None:
        self.mf, self.core = mf, core
        self.reference, self.respond = None, None

    def theirs(self, density: Any) -> np.ndarray:
        density = np.array(density, float)
        return density if _is_open(self.mf) else 2 * density[0]

    def evaluate(self, density: Any) -> tuple[np.ndarray, np.ndarray]:
        matrix = self.theirs(density)
        potential = self.mf.get_veff(self.mf.mol, matrix)
        energy = self.mf.energy_tot(matrix, self.core, potential)
        return np.asarray(energy), (self.core + np.asarray(potential)).reshape(density.shape)

    def response(self, density: Any, change: Any) -> np.ndarray:
        if self.respond is None or not np.array_equal(density, self.reference):  # pyright: ignore[reportArgumentType]
            self.reference = np.array(density)
            # Any factors of D will do for orbitals: the kernel depends on D alone.
            weights, factors = np.linalg.eigh(self.theirs(density))
            mf = self.mf
            if isinstance(mf, scf.rohf.ROHF):
                mf = scf.addons.convert_to_uhf(mf)
            self.respond = mf.gen_response(factors, np.maximum(weights, 0), hermi=1)
        return np.asarray(self.respond(self.theirs(change))).reshape(density.shape)


class PySCFEnergy(trust.AbstractEnergy):
    """An energy whose Fock matrix and response PySCF builds."""

    builder: _Builder
    on_host: ClassVar[bool] = True

    def __init__(self, mf: Any, core: np.ndarray) -> None:
        self.builder = _Builder(mf, core)

    def evaluate(self, density: Any) -> Any:
        return self.builder.evaluate(density)

    def response(self, density: Any, change: Any) -> Any:
        return self.builder.response(density, change)


class PySCFHartreeFock(PySCFEnergy):
    """The same, for Hartree-Fock with more integrals than the memory limit allows."""

    quadratic: ClassVar[bool] = True


def _fill_in(mf: Any, solution: Solution) -> None:
    mf.converged, mf.e_tot = bool(solution.converged), float(solution.energy)
    mf.mo_coeff, mf.mo_occ = np.array(solution.orbitals), np.array(solution.occupations)
    mf.mo_energy = np.array(solution.orbital_energies)
    if isinstance(mf, scf.rohf.ROHF):
        up, down = np.einsum("pi,spq,qi->si", mf.mo_coeff, solution.fock, mf.mo_coeff)
        mf.mo_energy = lib.tag_array(mf.mo_energy, mo_ea=up, mo_eb=down)
    mf.cycles = int(solution.stats["num_iterations"])
    if mf.chkfile:
        scf.chkfile.dump_scf(mf.mol, mf.chkfile, mf.e_tot, mf.mo_energy, mf.mo_coeff, mf.mo_occ)
