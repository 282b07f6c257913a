"""The methods that take every step they propose: fixed-point iteration, DIIS, ODA and TRRH."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import matmul, tree
from ...core.control import while_loop
from ...core.outcome import RESULTS, first_result
from ...core.scalars import Flag, Real, Scalar, number
from ..minimiser import AbstractMinimiser, Move, Request, State, stationary
from ..orbitals import Frame, Point
from .accelerators import (
    AbstractAccelerator,
    OptimalDamping,
    Pulay,
    check_accelerator,
    checked_step,
)


def _accept(state: State, trial: Point, orbitals: Any, memory: Any, shift: Real) -> Move:
    result = first_result((stationary(trial, state.tol), RESULTS.converged))
    metrics = {"accepted": jnp.array(True), "level_shift": jnp.asarray(shift)}
    return Move(trial, Request.at(state.frame, orbitals), memory, result, metrics)


class FixedPoint(AbstractMinimiser):
    """Roothaan's iteration: occupy the lowest eigenvectors of F - μ SDS.

    Attributes:
        level_shift: μ, in Hartree.
        accelerator: Replaces D and F with a combination of past ones.
    """

    level_shift: Real = number(0.0, low=0, closed=True)
    accelerator: AbstractAccelerator | None = None
    metrics: ClassVar[tuple[str, ...]] = ("accepted", "level_shift")
    asks_for_responses: ClassVar[bool] = False  # pyright: ignore[reportIncompatibleMethodOverride]

    def __check_init__(self) -> None:
        check_accelerator(self.accelerator)

    def init_memory(self, frame: Frame, start: Point, sites: Array) -> Any:
        return self.accelerator and self.accelerator.init(frame, start)

    def decide(self, state: State, trial: Point) -> Move:
        density, fock, memory = trial.density, trial.fock, None
        if self.accelerator is not None:
            density, fock, memory = checked_step(self.accelerator, state.frame, trial, state.memory)
        orbitals = state.frame.aufbau(density, fock, self.level_shift)
        return _accept(state, trial, orbitals, memory, self.level_shift)


def DIIS(history: int = 10, level_shift: Real = 0.0) -> FixedPoint:
    """Fixed-point iteration with Pulay's extrapolation."""
    return FixedPoint(level_shift, Pulay(history))


def ODA() -> FixedPoint:
    """The optimal damping algorithm of Cancès and Le Bris (2000)."""
    return FixedPoint(0.0, OptimalDamping())


class TRRH(AbstractMinimiser):
    """A trust region of fixed size (Thøgersen and others, 2004), with no acceleration.

    The level shift is the least, to within 0.1, with which every new occupied orbital keeps
    `min_overlap` of its weight in the old occupied space (Francisco and others 2006, Eq. 14).
    """

    min_overlap: Real = number(0.98, low=0, high=1)
    metrics: ClassVar[tuple[str, ...]] = ("accepted", "level_shift")
    asks_for_responses: ClassVar[bool] = False  # pyright: ignore[reportIncompatibleMethodOverride]

    def init_memory(self, frame: Frame, start: Point, sites: Array) -> None:
        return None

    def decide(self, state: State, trial: Point) -> Move:
        frame, old, least = tree.stop_gradient((state.frame, trial, self.min_overlap))

        def close(shift: Scalar) -> Flag:
            orbitals = frame.aufbau(old.density, old.fock, shift)
            kept = jnp.sum(orbitals * matmul(old.density, orbitals), axis=1)
            return jnp.all((kept >= least) | (frame.filling == 0)) | ~old.idempotent

        def search(bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            """Try 0, 10, 15, 20 and so on; then bisect."""
            left, right = bracket
            onward = jnp.where(left < 0, 0, jnp.maximum(left + 5, 10))
            shift = jnp.where(jnp.isinf(right), onward, (left + right) / 2)
            return jax.lax.cond(close(shift), lambda: (left, shift), lambda: (shift, right))

        start = jnp.full_like(old.energy, -0.05), jnp.full_like(old.energy, jnp.inf)
        shift = jnp.minimum(while_loop(lambda b: b[1] - b[0] > 0.1, search, start, 1000)[1], 5000)
        return _accept(
            state, trial, state.frame.aufbau(trial.density, trial.fock, shift), None, shift
        )
