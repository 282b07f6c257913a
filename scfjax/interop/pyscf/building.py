"""A mean-field object as a `trust.Problem`."""

import contextlib
import numbers
from typing import Any

import jax
from jaxtyping import ArrayLike

from ... import trust
from ...core.loop import is_staged
from ...core.scalars import is_traced
from ...trust.energies import Functional
from .assembly import INTEGRAL_MEMORY, assemble_energy, energy_of, on_device
from .energies.coarse import coarse_integrals
from .mean_field import Movable, is_a, is_open, is_periodic, is_smeared, private_copy
from .mean_field.guesses import checked_guess, density_of_orbitals, other_guesses, start_at
from .mean_field.kinds import atom_of_each_function, real_matrix
from .mean_field.refusals import require_movable, require_standard_methods, require_supported
from .mean_field.span import span_and_irreps, span_for_every_geometry
from .nuclei.one_electron import overlap_at
from .nuclei.positions import checked_positions


def problem(
    mf: Any,
    *,
    positions: ArrayLike | None = None,
    xc: Functional | str | None = None,
    integral_memory: float = INTEGRAL_MEMORY,
) -> trust.Problem:
    """The problem that `mf` describes.

    JAX can trace it. It starts from the orbitals on `mf`, or without any from the guess that
    `mf.init_guess` names.

    Args:
        mf: A PySCF mean-field object. It is not changed, and later changes to it have no effect.
        positions: Those of the nuclei, in bohr, in place of the molecule's. They may be traced.
            The integration grid moves with them, and no point-group symmetry is imposed.
        xc: A functional in place of `mf.xc`: one of `scfjax.xc`, or a function or Equinox module
            that is called as they are. Its attribute `exact_exchange`, if it has one, is the share
            of that. `problem.with_functional` can swap it. PySCF's names "lda,pz" and "pbe"
            stand for `scfjax.xc.lda` and `scfjax.xc.pbe`.
        integral_memory: JAX holds the integrals and the basis on the grid if they take at most
            this many bytes. Above it, PySCF builds each Fock matrix.
    """
    require_supported(mf)
    require_standard_methods(mf)
    functional = None
    if xc is not None:
        from .energies.functionals import checked_functional  # which imports the plane waves

        functional = checked_functional(mf, xc)
    if positions is None:
        copy, dm0 = private_copy(mf), density_of_orbitals(mf)
        return build_problem(copy, dm0, integral_memory, functional, for_search=True)
    require_movable(mf)
    _require_bytes(integral_memory)
    with contextlib.nullcontext() if is_traced(positions) or is_staged() else jax.enable_x64(True):
        positions, movable = checked_positions(mf.mol, positions), Movable(mf)
        electrons, guess = _electrons(mf), start_at(mf, movable, positions)
        energy = assemble_energy(mf, positions, functional, integral_memory)
        overlap, span = overlap_at(movable, positions), span_for_every_geometry(movable.mf)
        settings = _kind(mf)
        settings["coarse"] = coarse_integrals(mf, positions, functional, integral_memory)
        return trust.Problem(overlap, electrons, energy, guess=guess, span=span, **settings)


def build_problem(
    mf: Any, dm0: Any, integral_memory: float, functional: Any = None, *, for_search: bool = False
) -> trust.Problem:
    """With fixed nuclei. It works on `mf` itself, and leaves grids and integrals there."""
    _require_bytes(integral_memory)
    mf.build()
    overlap, electrons = real_matrix(mf, "an overlap (get_ovlp)", mf.get_ovlp()), _electrons(mf)
    guess = checked_guess(mf, dm0)
    if hasattr(mf, "xc") and not is_periodic(mf):  # as its own first build would
        mf.initialize_grids(mf.mol, guess.sum(0) if is_open(mf) else 2 * guess)
    settings = span_and_irreps(mf, overlap)  # before the energy leaves its integrals on `mf`
    settings |= _kind(mf) | {"guess": guess, "guess_is_state": dm0 is not None}
    if functional is None:
        energy = energy_of(mf, integral_memory)
    else:
        energy = assemble_energy(mf, None, functional, integral_memory)
    settings["coarse"] = on_device(coarse_integrals(mf, None, functional, integral_memory))
    others = other_guesses(mf) if for_search and not is_smeared(mf) else ()
    return trust.Problem(overlap, electrons, energy, other_guesses=others, **settings)


def _require_bytes(integral_memory: Any) -> None:
    if not isinstance(integral_memory, numbers.Real):
        raise TypeError(f"`integral_memory` must be a number of bytes; got {integral_memory!r}.")


def _kind(mf: Any) -> dict[str, Any]:
    is_model = mf.mol.natm == 0 or mf.mol.nao != mf.get_ovlp().shape[-1]
    sites = None if is_model else atom_of_each_function(mf.mol)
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
