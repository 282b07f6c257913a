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
from ...trust.warm_start import Estimate, Trials, WarmStart, warm_start_from
from .mean_field import is_smeared

Positions = Float[np.ndarray, "atoms 3"]
Offsets = Float[np.ndarray, "past coordinates"]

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
        with jax.enable_x64(True), use_disk_cache(small_programs=True):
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
        ends, offsets = [self.ends[k] for k in near], offsets[near]
        density = _combine([end.density for end in ends], offsets)
        past = [end.trials for end in ends if end.trials is not None]
        trials = _extrapolate_trials(past, offsets) if past else None
        return tree.replace(ends[0], density=density, trials=trials)


def has_path(mf: Any) -> bool:
    """With smearing the solve is a mixer's, whose state has no frame."""
    return isinstance(mf, lib.SinglePointScanner) and not is_smeared(mf)


def _kind(mf: Any) -> Any:
    return mf.mol.atom_charges().tolist(), mf.mol.nelec, mf.solver and Method.of(mf.solver)


def _extrapolate_trials(past: Sequence[Trials], offsets: Offsets) -> Trials:
    modes = _combine([_align_modes(each.modes, past[0]) for each in past], offsets)
    return Trials(_combine([each.x for each in past], offsets), modes, past[0].cluster)


def _align_modes(modes: Estimate, newest: Trials) -> Estimate:
    """The orthogonal mixtures of `modes` that are nearest to the newest cluster (Schönemann, 1966).

    Nearly degenerate modes turn quickly among themselves, but their span changes slowly. For a
    single mode, this chooses the sign.
    """
    size, matrices = int(newest.cluster), np.array(modes.matrices)
    overlaps = np.einsum("asij,bsij->ab", newest.modes.matrices[:size], matrices[:size])
    left, _, right = np.linalg.svd(overlaps)
    matrices[:size] = np.tensordot(left @ right, matrices[:size], 1)
    return modes._replace(matrices=matrices)


def _combine(past: Sequence[Estimate], offsets: Offsets) -> Estimate:
    """The sum whose weights w add up to 1 and best give the new positions (Alfè, 1999).

    With the offsets d from those, he minimises |Σ w d|². The exponential adds |Σ w d⊗d|²/2 and so
    on, which makes the extrapolation along a line one of high order. The errors are a ridge.
    """
    matrices, errors = map(np.array, zip(*past, strict=True))
    gram = np.expm1(offsets @ offsets.T) + np.diag(errors**2 + _LEAST_ERROR**2)
    weights = np.linalg.solve(gram, np.ones(len(past)))
    combined: Any = np.tensordot(weights / weights.sum(), matrices, 1)
    return Estimate(combined, past[0].error)
