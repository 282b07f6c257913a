"""A mean-field object as a `trust.Problem`."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from pyscf import gto

from ... import trust
from ...core.algebra import real_dtype
from ...core.loop import is_staged
from ...core.scalars import is_traced
from ...trust.energies.mean_field import Functional
from ...trust.ground_state import NEEDS_FLOAT64
from .energies.assembly import INTEGRAL_MEMORY, assembled_energy, energy_of
from .mean_field.copies import Movable, detached
from .mean_field.guesses import checked_guess, density_of_orbitals, start_at
from .mean_field.kinds import (
    has_screened_grid,
    is_a,
    is_open,
    is_periodic,
    is_smeared,
    is_standard,
    own_methods,
    real,
    refuse,
    refuse_argument,
    require_fermi_dirac,
    require_supported,
)
from .mean_field.span import span_and_irreps, span_for_every_geometry
from .nuclei.one_electron import Overlap


def problem(
    mf: Any,
    *,
    positions: ArrayLike | None = None,
    xc: Functional | str | None = None,
    integral_memory: float = INTEGRAL_MEMORY,
) -> trust.Problem:
    """The problem that `mf` describes.

    JAX can trace it. `problem.energy.core`, the core Hamiltonian, is one of its leaves. It starts
    from the orbitals on `mf`, or without any from the guess that `mf.init_guess` names.

    Args:
        mf: A PySCF mean-field object. It is not changed, and later changes to it have no effect.
        positions: Those of the nuclei, in bohr, in place of the molecule's. They may be traced.
            The integration grid moves with them, and no point-group symmetry is imposed.
        xc: A functional in place of `mf.xc`: one of `scfjax.xc`, or a function or Equinox module
            that is called as they are. Its attribute `exact_exchange`, if it has one, is the share
            of that. It becomes `problem.energy.functional`. PySCF's names "lda,pz" and "pbe" stand
            for `scfjax.xc.lda` and `scfjax.xc.pbe`.
        integral_memory: JAX holds the integrals and the basis on the grid if they take at most
            this many bytes. Above it, PySCF builds each Fock matrix.
    """
    require_supported(mf)
    if is_smeared(mf):
        require_fermi_dirac(mf)
    # `solve` tests these at its solution. Here there is none to test them at.
    for method in ("get_occ", "get_fock"):
        if not is_standard(mf, method, "pyscf.solvent"):
            refuse(mf, f"its own {method}")
    if own := own_methods(mf) & {"eig", "make_rdm1"}:
        refuse(mf, f"its own {min(own)}")
    functional = None
    if xc is not None:
        from .energies.functionals import checked_functional  # which imports the plane waves

        functional = checked_functional(mf, xc)
    if positions is None:
        return posed(detached(mf), density_of_orbitals(mf), integral_memory, functional)
    _require_movable(mf)
    if not (is_traced(positions) or is_staged()):
        with jax.enable_x64(True):
            return _moved(mf, checked_positions(mf.mol, positions), functional, integral_memory)
    return _moved(mf, checked_positions(mf.mol, positions), functional, integral_memory)


def posed(mf: Any, dm0: Any, integral_memory: float, functional: Any = None) -> trust.Problem:
    _require_bytes(integral_memory)
    mf.build()
    overlap, electrons = real(mf, "an overlap (get_ovlp)", mf.get_ovlp()), _electrons(mf)
    guess = checked_guess(mf, dm0)
    if hasattr(mf, "xc") and not is_periodic(mf):  # as its own first build would
        mf.initialize_grids(mf.mol, guess.sum(0) if is_open(mf) else 2 * guess)
    basis = span_and_irreps(mf, overlap)  # before the energy leaves its integrals on `mf`
    if functional is None:
        energy = energy_of(mf, integral_memory)
    else:
        energy = assembled_energy(mf, None, functional, integral_memory)
    return trust.Problem(overlap, electrons, energy, guess=guess, **_kind(mf), **basis)


def _require_bytes(integral_memory: Any) -> None:
    if not isinstance(integral_memory, numbers.Real):
        raise TypeError(f"`integral_memory` must be a number of bytes; got {integral_memory!r}.")


def _moved(mf: Any, positions: Array, functional: Any, integral_memory: float) -> trust.Problem:
    _require_bytes(integral_memory)
    movable, electrons = Movable(mf), _electrons(mf)
    guess = start_at(mf, movable, positions)
    energy = assembled_energy(mf, positions, functional, integral_memory)
    overlap, span = Overlap(movable).at(positions), span_for_every_geometry(movable.mf)
    return trust.Problem(overlap, electrons, energy, guess=guess, span=span, **_kind(mf))


def checked_positions(mol: Any, positions: Any) -> Float[Array, "atoms 3"]:
    if real_dtype(0.0) != "float64":
        raise ValueError(NEEDS_FLOAT64)
    positions = (
        jnp.asarray(positions, float) if is_traced(positions) else np.asarray(positions, float)
    )
    if positions.shape != (mol.natm, 3):
        raise ValueError(
            f"`positions` has shape {positions.shape}; it must be {(mol.natm, 3)}. For several "
            "geometries use `jax.vmap`."
        )
    if not is_traced(positions) and not np.isfinite(positions).all():
        raise ValueError("`positions` holds NaN or infinity.")
    charged, xp = mol.atom_charges() > 0, jnp if is_traced(positions) else np
    near = xp.sum((positions[:, None] - positions) ** 2, -1) < 1e-8
    clash = xp.any(near & np.triu(np.outer(charged, charged), 1))
    if not is_traced(positions) and clash:
        raise ValueError("`positions` has two nuclei in one place.")
    return jnp.where(clash, jnp.nan, positions)  # which fails one member of a batch, and not all


def _require_movable(mf: Any) -> None:
    """What was made for one geometry cannot follow the nuclei."""
    grids, fit = getattr(mf, "grids", None), getattr(mf, "with_df", None)
    integrals = None if mf._eri is None else np.ravel(mf._eri)
    own = own_methods(mf) - {"_eigh"}  # which only chooses the span
    causes = {
        "a periodic cell": is_periodic(mf),
        "`irrep_nelec`": getattr(mf, "irrep_nelec", None),
        f"its own {min(own, default='')}": own,
        "a `grids.cutoff` that puts steps into the energy": has_screened_grid(mf),
        "its own grid points": grids and grids.coords is not None and grids.atm_idx is None,
        "its own fitted integrals": getattr(fit, "_cderi", None) is not None and not fit.auxmol,  # pyright: ignore[reportOptionalMemberAccess]
        "its own `mol.enuc`": not is_periodic(mf)
        and abs(mf.mol.enuc - gto.mole.energy_nuc(mf.mol)) > 1e-10,
        "a frozen solvent": is_a(mf, "_Solvation") and mf.with_solvent.frozen,
    }
    refuse_argument(mf, "positions", causes)
    if integrals is not None and not np.array_equal(integrals, mf.mol.intor("int2e", aosym="s8")):
        refuse(mf, "its own integrals (_eri), and so cannot take `positions`")


def _kind(mf: Any) -> dict[str, Any]:
    sites = _atoms(mf.mol, mf.get_ovlp().shape[-1])
    kind = {"shared_orbitals": is_a(mf, "ROHF"), "float64": True, "sites": sites}
    if not is_smeared(mf):
        return kind
    electrons = None if is_open(mf) else mf.mol.nelectron
    return kind | {"smearing": trust.Smearing(mf.sigma, bool(mf.fix_spin), electrons)}


def _electrons(mf: Any) -> Any:
    if is_open(mf):
        return tuple(map(int, mf.nelec))
    if is_smeared(mf):  # the thermal map sets the true number
        return int(mf.mol.nelectron + mf.mol.nelectron % 2)
    if mf.mol.spin != 0:
        raise ValueError(f"{type(mf).__name__} needs spin 0, and this has {mf.mol.spin}. Use ROHF.")
    return int(mf.mol.nelectron)


def _atoms(mol: Any, size: int) -> Any:
    """The atom of each basis function; None for a model Hamiltonian."""
    if mol.natm == 0 or mol.nao != size:
        return None
    first, last = mol.aoslice_by_atom()[:, 2:].T
    return np.repeat(np.arange(mol.natm), last - first)
