"""The density that a solve starts from."""

import contextlib
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ....core.derivatives import call_host, refuse_derivative
from .copies import Movable
from .kinds import from_pyscf_density, is_open


def density_of_orbitals(mf: Any) -> Any:
    """In PySCF's convention, or None if `mf` holds no orbitals."""
    if mf.mo_coeff is None or mf.mo_occ is None:
        return None
    if np.shape(mf.mo_coeff)[-2] != np.shape(mf.get_ovlp())[-1]:
        raise ValueError(
            "The orbitals on `mf` are of another basis. Set `mf.mo_coeff = None`, or make a new "
            "`mf`."
        )
    return mf.make_rdm1()


def checked_guess(mf: Any, dm0: Any) -> np.ndarray:
    """`dm0` in our convention, or without one the guess that `mf.init_guess` names."""
    guess = np.asarray(mf.get_init_guess(key=mf.init_guess) if dm0 is None else dm0)
    shape = np.shape(mf.get_ovlp())
    if guess.shape not in (shape, (2, *shape)):
        raise ValueError(f"The density has shape {guess.shape}, but the basis {shape}.")
    return from_pyscf_density(mf, guess)


def guess_at(movable: Movable, positions: Array) -> Array:
    """The guess that `init_guess` names, with the nuclei elsewhere."""

    def guess(x: np.ndarray) -> list[np.ndarray]:
        return [checked_guess(movable.builder(x).mf, None)]

    size = movable.mf.mol.nao
    shape = (2, size, size) if is_open(movable.mf) else (size, size)
    (density,) = call_host(guess, [shape], jax.lax.stop_gradient(positions), label=movable.label)
    refusal = (
        "This `init_guess` has no derivative by the nuclei, which Unrolled needs. Use 'minao'."
    )
    return refuse_derivative(density, positions, refusal)


def start_at(mf: Any, movable: Movable, positions: Array) -> Any:
    """The start for moved nuclei. Orbitals go along with their atoms, as in PySCF's scanners."""
    if (dm0 := density_of_orbitals(mf)) is not None:
        return checked_guess(mf, dm0)
    if str(mf.init_guess).lower() not in ("minao", "atom"):
        return guess_at(movable, positions)
    far_apart = np.outer(np.arange(mf.mol.natm), [0.0, 0.0, 100.0])
    return checked_guess(movable.builder(far_apart).mf, None)  # a sum of atoms serves anywhere


def other_guesses(mf: Any) -> list[np.ndarray]:
    """For a search. There are always two, so that problems can be stacked.

    Zeros stand for one that is not to be had: that is the core guess, which a search tries anyway.
    """
    size = np.shape(mf.get_ovlp())[-1]
    guesses = [from_pyscf_density(mf, np.zeros((size, size)))] * 2
    for place, key in enumerate(("minao", "huckel")):
        if mf.mol.natm and key != str(mf.init_guess):
            # Hückel's fails for many ECPs, bases and symmetries, each in its own way.
            with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                guess = checked_guess(mf, mf.get_init_guess(key=key))
                guesses[place] = np.asarray_chkfinite(guess)
    return guesses
