"""The finished solves of a study, and the checkpoint that keeps them."""

import functools
import hashlib
import os
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..core import architecture
from ..core.digest import digest
from ..core.storage import CheckpointError, load, save

Piece = dict[str, Any]  # the places "at", and the "data" and "history" of the solves there
_KIND = "scfjax study"
_SAME_ENERGY = 1e-6  # Hartree


class Ledger:
    """Results by group. A group is the solves that share one compiled program.

    Another version may have grouped them otherwise, so its groups get negative numbers.

    Args:
        size: The number of solves.
        path: The checkpoint, or None.
        inputs: The problems and the settings, by the names that a refusal is to use.
        program: Gives a group's traced solve. A file whose results came from another is refused.
        solve_again: Gives the places and the data of one of each problem's solves that are done.
    """

    def __init__(
        self,
        size: int,
        path: str | os.PathLike[str] | None,
        inputs: dict[str, Any],
        program: Callable[[int], Any],
        solve_again: Callable[[np.ndarray], Iterable[Piece]],
    ) -> None:
        self.done = np.zeros(size, bool)
        self._pieces: dict[int, list[Piece]] = {}
        self._path, self._next_save, self._saved = path, 0.0, False
        self._program = functools.cache(
            lambda group: digest(program(group)) if group >= 0 else None
        )
        if path is not None:
            self._inputs = {name: digest(value) for name, value in inputs.items()}
            if Path(path).exists():
                self._resume(load(path), solve_again)
            self.save()  # A path that cannot be written fails now, and not hours later.

    @property
    def pieces(self) -> list[Piece]:
        return [piece for group in sorted(self._pieces) for piece in self._pieces[group]]

    def add(self, group: int, piece: Piece) -> None:
        self._pieces.setdefault(group, []).append(piece)
        self.done[piece["at"]], self._saved = True, False
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        if self._path is None or self._saved:
            return
        for group, pieces in self._pieces.items():
            self._pieces[group] = [jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)]
        groups = {
            group: (self._program(group), joined) for group, (joined,) in self._pieces.items()
        }
        start = time.monotonic()
        save(self._path, {"kind": _KIND, "inputs": self._inputs, "code": _code(), "groups": groups})
        # Saving takes at most a tenth of the time.
        self._next_save, self._saved = start + 10 * (time.monotonic() - start), True

    def _resume(self, stored: Any, solve_again: Callable[[np.ndarray], Iterable[Piece]]) -> None:
        if not isinstance(stored, dict) or str(stored.get("kind")) != _KIND:
            raise self._refusal("It holds no study")
        comparable = stored["code"] == _code()
        if stored["inputs"]["settings"] != self._inputs["settings"]:
            raise self._refusal("It is from a study with other settings")
        if stored["inputs"]["problems"] != self._inputs["problems"]:
            # Another version may hold the same problem in other arrays.
            pieces = [piece for _, piece in stored["groups"].values()]
            if comparable or not _energies_recur(pieces, self.done.size, solve_again):
                raise self._refusal("It is from a study with other problems")
        if stored["groups"] and not comparable:
            warnings.warn(
                f"{self._path} was written with another version of scfjax or JAX, so a change of "
                "`solve` cannot be noticed. Its problems and grid are this study's.",
                stacklevel=4,
            )
        for i, (group, (program, piece)) in enumerate(stored["groups"].items()):
            if not comparable:
                group = -1 - i
                piece["data"].setdefault("right", piece["data"]["converged"])
            elif program != self._program(group):
                raise self._refusal("It is from a study whose `solve` computes something else")
            self._pieces[group], self.done[piece["at"]] = [piece], True
        self._saved = True

    def _refusal(self, cause: str) -> CheckpointError:
        return CheckpointError(f"{self._path}: {cause}. Give this study a checkpoint of its own.")


def _energies_recur(
    pieces: list[Piece], size: int, solve_again: Callable[[np.ndarray], Iterable[Piece]]
) -> bool:
    def energies(pieces: Iterable[Piece]) -> np.ndarray:
        """Infinite for a failure, and NaN where there was no solve."""
        found = np.full(size, np.nan)
        for piece in pieces:
            found[piece["at"]] = np.where(
                piece["data"]["converged"], piece["data"]["energy"], np.inf
            )
        return found

    if any("energy" not in piece["data"] or piece["at"].max() >= size for piece in pieces):
        return False
    stored = energies(pieces)
    known = np.isfinite(stored)
    errors = abs(energies(solve_again(known))[known] - stored[known])
    return bool(np.isfinite(errors).any() and np.nanmax(errors) < _SAME_ENERGY)


@functools.cache
def _code() -> str:
    """All that a traced solve depends on, but for the user's own code."""
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    versions = jax.__version__, eqx.__version__, architecture.current().platform
    return digest((versions, [hashlib.sha256(p.read_bytes()).hexdigest() for p in sources]))
