"""The geometries that a scanner has passed, and what they predict for the next."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from pyscf import lib

from ...core.algebra import tree
from ...core.loop import use_disk_cache
from ...core.outcome import Method
from ...trust.warm_start import Estimate, WarmStart, warm_start_from
from .mean_field import is_smeared

Positions = Float[np.ndarray, "atoms 3"]

_KEPT = 8  # geometries
_LENGTH = 1.0  # bohr; a move that changes the electrons altogether
_LEAST_ERROR = 1e-7  # which keeps the fit regular


@dataclasses.dataclass(frozen=True)
class Path:
    """Past geometries and the ends of their solves, the newest first.

    Attributes:
        kind: The atoms, electrons and solver, which they all share.
        density: The newest, as PySCF's scanner passes it on.
    """

    kind: Any
    density: np.ndarray
    positions: tuple[Positions, ...]
    ends: tuple[WarmStart, ...]

    @classmethod
    def ending_at(cls, mf: Any, earlier: "Path | None") -> "Path":
        """With the solution that `mf` has just reached."""
        state, here = mf.solution.state, mf.mol.atom_coords()
        with jax.enable_x64(True), use_disk_cache():
            end = jax.device_get(warm_start_from(state.frame, state.best, state.memory))
        stops = [(here, end), *(earlier._stops_before(here, end) if earlier else ())]
        return cls(_kind(mf), mf.make_rdm1(), *zip(*stops[:_KEPT], strict=True))

    def _stops_before(self, here: Positions, end: WarmStart) -> list[tuple[Positions, WarmStart]]:
        """Those that are still of use. A change of state shows as an extrapolation that harms."""
        predicted, last = (
            np.linalg.norm(start.density.matrices - end.density.matrices)
            for start in (self.extrapolate(here), self.ends[0])
        )
        stops = list(zip(self.positions, self.ends, strict=True))[: 1 if predicted > last else None]
        return [(x, tree.replace(old, pairs=None)) for x, old in stops if np.any(x != here)]

    def leads_to(self, mf: Any, dm0: Any) -> bool:
        """Whether `mf` goes on from here: neither another molecule, nor a start of the user's."""
        return has_path(mf) and self.kind == _kind(mf) and np.array_equal(dm0, self.density)

    def extrapolate(self, positions: Positions) -> WarmStart:
        offsets = np.array([(x - positions).ravel() for x in self.positions]) / _LENGTH
        near = np.flatnonzero(np.linalg.norm(offsets, axis=1) < 3)
        if len(near) < 2 or near[0] != 0:
            return self.ends[0]
        estimates = zip(*((self.ends[k].density, *self.ends[k].trials) for k in near), strict=True)
        density, *trials = (_combine(each, offsets[near]) for each in estimates)
        return tree.replace(self.ends[0], density=density, trials=tuple(trials))


def has_path(mf: Any) -> bool:
    """With smearing the solve is a mixer's, whose state has no frame."""
    return isinstance(mf, lib.SinglePointScanner) and not is_smeared(mf)


def _kind(mf: Any) -> Any:
    return mf.mol.atom_charges().tolist(), mf.mol.nelec, mf.solver and Method.of(mf.solver)


def _combine(past: Sequence[Estimate], offsets: Float[np.ndarray, "past coordinates"]) -> Estimate:
    """The sum whose weights w add up to 1 and best give the new positions (Alfè, 1999).

    With the offsets d from those, he minimises |Σ w d|². The exponential adds |Σ w d⊗d|²/2 and so
    on, which makes the extrapolation along a line one of high order. The errors are a ridge.
    """
    matrices, errors = map(np.array, zip(*past, strict=True))
    gram = np.expm1(offsets @ offsets.T) + np.diag(errors**2 + _LEAST_ERROR**2)
    weights = np.linalg.solve(gram, np.ones(len(past)))
    signs = np.where(np.tensordot(matrices, matrices[0], 3) < 0, -1, 1)  # a mode has either
    combined: Any = np.tensordot(signs * weights / weights.sum(), matrices, 1)
    return Estimate(combined, past[0].error)
