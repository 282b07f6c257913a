"""Private copies of a mean-field object, as it is or with its nuclei elsewhere."""

import functools
from typing import Any

import numpy as np
from pyscf import gto, lib

from ....core.digest import digest
from .fock_builder import FockBuilder

# What PySCF computes and keeps, and what does not bear on the energy. All else is a setting, so a
# name that is missing here costs only a compilation.
_NO_SETTINGS = {
    *("mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged", "cycles", "scf_summary", "solution"),
    *("coords", "weights", "non0tab", "screen_index", "atm_idx", "quadrature_weights"),
    *("auxmol", "surface", "e", "v", "v_grids_n", "_dm", "_intermediates"),
    *("chkfile", "stdout", "verbose", "_t0", "_w0", "_path"),
    *("_eri", "_opt", "_chkfile", "_cderi", "_cderi_to_save", "_vjopt", "_rsh_df"),
}
_KEPT = 8  # geometries; under vmap the members of a batch take turns


class Movable:
    """`mf` as it is now. Two with the same settings are equal, and share their compiled code."""

    def __init__(self, mf: Any) -> None:
        self.mf, self.label = copy_at(mf, mf.mol.atom_coords()), label(mf)
        # A digest leaves out the addresses, which alone tell one user's object from another.
        self._settings = self.label, repr([x for x in _settings(mf) if not hasattr(x, "shape")])
        self._builder = functools.lru_cache(_KEPT)(self._new_builder)

    def builder(self, positions: np.ndarray) -> FockBuilder:
        return self._builder(positions.tobytes())

    def _new_builder(self, positions: bytes) -> FockBuilder:
        return FockBuilder(copy_at(self.mf, np.frombuffer(positions).reshape(-1, 3)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Movable) and self._settings == other._settings

    def __hash__(self) -> int:
        return hash(self._settings)


def copy_at(mf: Any, positions: np.ndarray) -> Any:
    """A silent copy that shares no cache with `mf`. It has no point-group symmetry."""
    copy = private_copy(mf)
    mol = copy.mol
    mol.verbose, mol.symmetry, mol.enuc = 0, False, None
    copy.reset(mol.set_geom_(np.array(positions), unit="bohr"))
    copy.mo_coeff = copy.mo_occ = copy.mo_energy = copy.chkfile = None
    return copy


def private_copy(mf: Any) -> Any:
    """A silent copy, with copies of its molecule, grids, density fitting, solvent and the like."""
    return _copy_parts(mf, mf.mol, mf.mol.copy())


def _copy_parts(owner: Any, old: Any, new: Any) -> Any:
    copy = owner.copy()
    for name, part in vars(owner).items():
        if part is old:
            vars(copy)[name] = new
        elif isinstance(part, lib.StreamObject) and not isinstance(part, gto.MoleBase):
            vars(copy)[name] = _copy_parts(part, old, new)
    if "verbose" in vars(copy):
        copy.verbose = 0
    if hasattr(copy, "scf_summary"):
        copy.scf_summary = {}
    return copy


def label(mf: Any) -> str:
    """Its settings, in a form that is the same in every process."""
    return digest(_settings(mf))


def _settings(value: Any) -> list[Any]:
    if isinstance(value, gto.MoleBase):
        arrays = value._atm, value._bas, value._env[gto.PTR_RANGE_OMEGA :], value._ecpbas
        return [*arrays, value.cart, value.charge, value.spin, *_settings(getattr(value, "a", 0))]
    if isinstance(value, lib.StreamObject):
        parts = {name: getattr(value, name) for name in sorted(vars(value).keys() - _NO_SETTINGS)}
        return [type(value).__name__, *_settings(parts)]
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else value
        return [len(value), *(leaf for item in items for leaf in _settings(item))]
    return [value]
