"""How far a tuning has come: its result, and the checkpoint from which it goes on."""

import dataclasses
import os
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ...core.digest import digest
from ...core.storage import CheckpointError, load, save
from .parameters import ByName

T = TypeVar("T")
_KIND = "scfjax tuning"


@dataclasses.dataclass(frozen=True)
class Tuned(Generic[T]):
    """What `tune` returns.

    Attributes:
        solver: The best that was judged. It is the given one if no other was better.
        history: For each round, the mean smooth `"cost"` of its training problems, and how many
            of them were `"dropped"` for a gradient that was not finite. For each judgement, its
            `"round"` and the real `"counts"` of the problems for validation, which are infinite
            for a failure or a wrong state. The first judgement is of the given solver.
        round: That of `solver`.
        counts: Those of `solver`.
        leaves: The paths of the leaves that were tuned.
    """

    solver: T
    history: dict[str, np.ndarray]
    round: int
    counts: np.ndarray
    leaves: tuple[str, ...]

    def __repr__(self) -> str:
        before, after = describe(self.history["counts"][0]), describe(self.counts)
        return f"Tuned(from {before} to {after}, in round {self.round})"


def describe(counts: np.ndarray) -> str:
    failed = np.isinf(counts)
    return f"{counts[~failed].sum():.10g}" + f" and {failed.sum()} failed" * bool(failed.any())


@dataclasses.dataclass
class Record:
    """All that changes from round to round.

    Attributes:
        position: The latest.
        state: The optimiser's.
        best: The position that was judged best.
        winner: Its place among the judgements.
        norms: Those of the members' latest gradients.
        history: As in `Tuned`.
    """

    position: ByName
    state: Any
    best: ByName
    winner: int
    norms: np.ndarray
    history: dict[str, np.ndarray]

    def note(self, **entries: Any) -> None:
        for name, entry in entries.items():
            self.history[name] = np.append(self.history[name], [entry], axis=0)


class Checkpoint:
    """A file for a `Record`. `inputs` tell whose it is, by the names that a refusal is to use."""

    def __init__(self, path: str | os.PathLike[str], inputs: dict[str, Any]) -> None:
        self._path, self._inputs = path, {name: digest(x) for name, x in inputs.items()}

    def write(self, record: Record) -> None:
        state = [jax.random.key_data(x) if _is_key(x) else x for x in jax.tree.leaves(record.state)]
        fields = vars(record) | {"state": state}
        save(self._path, {"kind": _KIND, "inputs": self._inputs, "record": fields})

    def resume(self, fresh: Record) -> Record:
        """The stored record, or `fresh` if there is no file yet."""
        if not Path(self._path).exists():
            self.write(fresh)  # A path that cannot be written fails now, and not a round later.
            return fresh
        stored = load(self._path)
        if not isinstance(stored, dict) or str(stored.get("kind")) != _KIND:
            raise self._refusal("It holds no tuning")
        for name, given in self._inputs.items():
            if stored["inputs"].get(name) != given:
                raise self._refusal(f"It is from a tuning with {name}")
        leaves, structure = jax.tree.flatten(fresh.state)
        state = structure.unflatten(
            jax.random.wrap_key_data(x) if _is_key(like) else jnp.asarray(x)
            for x, like in zip(stored["record"]["state"], leaves, strict=True)
        )
        return Record(**stored["record"] | {"state": state})

    def _refusal(self, cause: str) -> CheckpointError:
        return CheckpointError(f"{self._path}: {cause}. Give this one a checkpoint of its own.")


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
