"""What kind of mean-field object this is, and how its matrices differ from ours."""

import inspect
from typing import Any, NoReturn

import numpy as np
from pyscf import dft, scf

_BLIND_TO_SPIN = {"get_hcore", "get_ovlp", "get_jk", "energy_nuc", "_eigh"}
_NEGLIGIBLE = 1e-11  # a value of a basis function; to drop it changes no digit that counts
_MODULES = "scf.hf", "scf.uhf", "scf.rohf", "scf.smearing", "dft.rks", "dft.uks", "dft.roks"
_STANDARD = tuple(f"pyscf.{package}{module}" for package in ("", "pbc.") for module in _MODULES)


def refuse(mf: Any, reason: str) -> NoReturn:
    raise NotImplementedError(f"scfjax cannot solve this {type(mf).__name__}, which has {reason}.")


def is_a(mf: Any, name: str) -> bool:
    """By name, which covers the classes for cells too, and needs no import."""
    return any(kind.__name__ == name for kind in type(mf).__mro__)


def is_open(mf: Any) -> bool:
    return is_a(mf, "UHF") or is_a(mf, "ROHF")


def is_periodic(mf: Any) -> bool:
    return hasattr(mf.mol, "lattice_vectors")


def is_smeared(mf: Any) -> bool:
    return is_a(mf, "_SmearingSCF") and bool(mf.sigma and mf.smearing_method)


def is_standard(mf: Any, method: str, *modules: str) -> bool:
    """Whether a method is one of PySCF's basic ones, or from one of `modules`."""
    return str(getattr(getattr(mf, method), "__module__", "")).startswith(_STANDARD + modules)


def has_plain_repulsion(mf: Any) -> bool:
    """Whether J and K are the plain or the density-fitted ones, and nothing is added to them."""
    methods = ("get_veff", "get_jk", "get_j", "get_k", "energy_elec", "energy_tot")
    plain = all(is_standard(mf, name, "pyscf.df.df_jk") for name in methods)
    return plain and not getattr(mf, "only_dfj", False)


def is_hartree_fock(mf: Any) -> bool:
    return not hasattr(mf, "xc") and has_plain_repulsion(mf)


def has_plain_functional(mf: Any) -> bool:
    """Whether any functional is one of libxc's, of ρ, ∇ρ and τ at each point alone."""
    if not hasattr(mf, "xc"):
        return True
    integrator = mf._numint
    if type(integrator) is not dft.numint.NumInt or vars(integrator).keys() - {"omega"}:
        return False
    is_local = not mf.do_nlc() and not dft.libxc.needs_laplacian(mf.xc)
    return integrator.libxc is dft.libxc and is_local and not has_screened_grid(mf)


def has_screened_grid(mf: Any) -> bool:
    """Whether PySCF drops basis functions that matter. It does so by its own blocks of points."""
    return hasattr(mf, "xc") and getattr(mf.grids, "cutoff", 0) > _NEGLIGIBLE


def constant_of(mf: Any) -> float:
    """The repulsion of the nuclei, and corrections such as dispersion."""
    no_electrons = {"energy_elec": lambda *_: (0.0, 0.0), "scf_summary": dict(mf.scf_summary)}
    copy = mf.copy()
    vars(copy).update(no_electrons)
    return float(scf.hf.energy_tot(copy))


def real_matrix(mf: Any, what: str, matrix: Any) -> np.ndarray:
    matrix = np.asarray(matrix)
    if np.iscomplexobj(matrix) and np.abs(matrix.imag).max() > 1e-12:
        refuse(mf, f"{what} with an imaginary part")
    return matrix.real


def core_of(mf: Any) -> np.ndarray:
    return real_matrix(mf, "a core Hamiltonian (get_hcore)", mf.get_hcore())


def atom_of_each_function(mol: Any) -> np.ndarray:
    first, last = mol.aoslice_by_atom()[:, 2:].T
    return np.repeat(np.arange(mol.natm), last - first)


def own_methods(mf: Any) -> set[str]:
    """Those of PySCF's that a user has replaced, in a subclass or on the object."""
    foreign = [k for k in type(mf).__mro__ if not k.__module__.startswith(("pyscf.", "scfjax."))]
    names = {name for owner in (mf, *foreign) for name in vars(owner) if not name.startswith("__")}
    return {name for name in names if inspect.isfunction(getattr(scf.hf.SCF, name, None))}


def has_own_potential(mf: Any) -> bool:
    return bool(own_methods(mf) & {"get_veff", "get_jk", "get_j", "get_k"})


def with_two_spins(mf: Any) -> Any:
    """An unrestricted copy, with the same orbitals."""
    if is_a(mf, "UHF"):
        return mf.copy()
    if bound_to_one_spin := own_methods(mf) - _BLIND_TO_SPIN:
        refuse(
            mf, f"its own {min(bound_to_one_spin)}, which may not hold for unrestricted orbitals"
        )
    if is_periodic(mf):
        from pyscf.pbc.scf import addons
    else:
        addons = scf.addons
    copy = addons.convert_to_uhf(mf)
    vars(copy).update({name: getattr(mf, name) for name in own_methods(mf)})
    return copy


def to_pyscf_density(mf: Any, density: Any) -> np.ndarray:
    """D, with or without a leading spin axis, in PySCF's convention."""
    density = np.array(density, float)
    return density if is_open(mf) else 2 * density.reshape(density.shape[-2:])


def from_pyscf_density(mf: Any, density: Any) -> np.ndarray:
    """The reverse. PySCF's may be the total or a pair, whatever the kind of shell."""
    density = real_matrix(mf, "a starting density", density)
    spins = density if density.ndim == 3 else np.array([density / 2, density / 2])
    return spins if is_open(mf) else spins.mean(0)
