"""Let the first MPI rank of a GPAW calculation work on the whole of what all ranks hold.

GPAW splits a field by domain and the atomic matrices by atom. It splits them over all ranks, or
over each of several groups, which then hold copies. A serial run is the case of one rank.
"""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import gpaw.mpi
import jax
import numpy as np

T = TypeVar("T")
Split = dict[str, Any]  # GPAW's UGArray and AtomArrays
Whole = dict[str, np.ndarray]  # with the atoms in their own order, whichever ranks own them


class Ranks(NamedTuple):
    """The ranks of one calculation. All must call `gather`, `scatter` and `call_on_first`."""

    comm: Any

    def gather(self, arrays: Split) -> Whole:
        """Copies of the whole arrays on the first rank, and nothing on the others."""
        wholes = {name: array.gather() for name, array in arrays.items()}
        if self.comm.rank != 0:
            return {}
        return {name: whole.data.copy() for name, whole in wholes.items()}

    def scatter(self, wholes: Whole, arrays: Split) -> None:
        """Fill `arrays` from the first rank's `wholes`, so that all copies agree to the bit."""
        if any(array.domain_comm.size < self.comm.size for array in arrays.values()):
            wholes = self._broadcast(wholes)  # The first rank of each group scatters.
        for name, array in arrays.items():
            array.scatter_from(wholes.get(name))

    def call_on_first(self, function: Callable[[], T]) -> T:
        """Call it on the first rank only. All ranks return its result, or raise its error."""
        if self.comm.size == 1:
            return function()
        result: Any = None
        error = None
        if self.comm.rank == 0:
            try:
                result = function()
            except BaseException as raised:  # Whatever escaped would leave the others waiting.
                error = _picklable(raised)
        result, error = self._broadcast((result, error))
        if error is not None:
            raise error
        return result

    def leave_accelerators_if_shared(self) -> None:
        """Start JAX on the CPU alone if other calculations run beside this one, as in a NEB.

        The first rank of each would claim most of the same card's memory. This does nothing once
        JAX has started, or if the user has named its platforms.
        """
        if self.comm.size < gpaw.mpi.world.size and not jax.config.values["jax_platforms"]:
            jax.config.update("jax_platforms", "cpu")

    def _broadcast(self, value: T) -> T:
        return gpaw.mpi.broadcast(value if self.comm.rank == 0 else None, comm=self.comm)  # pyright: ignore[reportReturnType]


def _picklable(error: BaseException) -> BaseException:
    """The error itself if it can reach the other ranks, so that all take the same `except`."""
    with contextlib.suppress(Exception):
        if type(pickle.loads(pickle.dumps(error))) is type(error):
            return error
    stand_in = RuntimeError(f"{type(error).__name__}: {error}")
    stand_in.__cause__ = error
    return stand_in
