"""The optimally damped trust-region method of Francisco, Martínez and Martínez (2006)."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import divide, tree
from ...core.checks import require_choice, require_count, require_range
from ...core.outcome import RESULTS, first_result
from ...core.scalars import Count, Flag, Real, Scalar, number
from ..minimiser import AbstractMinimiser, Move, Request, State, stationary
from ..orbitals import Frame, Point
from .accelerators import AbstractAccelerator, check_accelerator, checked_step

_HOPELESS = 1e12  # a level shift at which the step is lost in rounding


class _Memory(eqx.Module):
    shift: Scalar  # of the next or the pending trust-region trial
    accelerated: Flag  # whether the pending trial came from the accelerator
    misses: Count  # accelerated trials in a row that were no lower
    accelerator: Any


class ODDGTR(AbstractMinimiser):
    """Algorithm 1, with the optimally damped level shift μ of section 7.2.

    Every iterate is idempotent and lower than the last. It converges to a stationary point,
    which may be a saddle. The defaults are the paper's.

    Attributes:
        sufficient_decrease: α: the share of the predicted reduction that a trial must achieve.
        min_growth: τ_min. If the recommended μ is not this many times the last, μ doubles.
        max_growth: τ_max, the most that μ grows by after a rejection.
        first_shift: μ_first, which each iteration starts with.
        spectral: Start each iteration with the spectral μ of Eq. 16 instead.
        max_first_shift: μ_max, the bound on the spectral μ.
        damping: Take the recommended μ from the parabola through the energies (`"general"`), or
            from the change of the Fock matrix (`"hartree-fock"`). They agree if E is quadratic.
        accelerator: After each trust-region step, try its proposal, and take it if it is lower
            (section 8.1).
        patience: With more than 0, the non-monotone scheme: the accelerator leads, and a
            trust-region step is taken only after this many of its trials in a row are no lower.
    """

    sufficient_decrease: Real = number(1e-4, low=0, high=0.5)
    min_growth: Real = number(1.1, low=1)
    max_growth: Real = number(100.0, low=1)
    first_shift: Real = number(0.0, low=0, closed=True)
    spectral: bool = eqx.field(default=False, static=True)
    max_first_shift: Real = number(100.0, low=0)
    damping: str = eqx.field(default="general", static=True)
    accelerator: AbstractAccelerator | None = None
    patience: int = eqx.field(default=0, static=True)
    metrics: ClassVar[tuple[str, ...]] = ("accepted", "level_shift")
    asks_for_responses: ClassVar[bool] = False  # pyright: ignore[reportIncompatibleMethodOverride]

    def __check_init__(self) -> None:
        require_range("max_growth - min_growth", self.max_growth - self.min_growth)
        require_choice("damping", self.damping, ("general", "hartree-fock"))
        require_count("patience", self.patience, 0)
        check_accelerator(self.accelerator)
        if self.patience and self.accelerator is None:
            raise ValueError("`patience` needs an `accelerator`, such as trust.Pulay().")

    def init_memory(self, frame: Frame, start: Point, sites: Array) -> _Memory:
        past = self.accelerator and self.accelerator.init(frame, start)
        return _Memory(jnp.zeros_like(start.energy), jnp.array(False), jnp.int32(0), past)

    def decide(self, state: State, trial: Point) -> Move:
        frame, memory, starting = state.frame, state.memory, ~state.point.idempotent
        old = tree.where(starting, trial, state.point)
        change = frame.difference(old, trial.density)
        predicted, actual = -frame.slope(old.fock, change), frame.reduction(old, trial)
        needed = jnp.where(memory.accelerated, 0, self.sufficient_decrease * predicted)
        accepted = starting | ((actual >= needed) & (actual > 0))
        point = tree.where(accepted, trial, old)

        # The paper's μ multiplies |ΔD|² in an energy whose gradient is 2F.
        distance = frame.occupancy * tree.dot(change, change)
        secant = divide(frame.slope(trial.fock - old.fock, change), distance)
        parabola = divide(2 * (predicted - jnp.where(jnp.isfinite(actual), actual, 0)), distance)
        recommended = jnp.nan_to_num(parabola if self.damping == "general" else secant)
        last = memory.shift
        grown = jnp.where(
            recommended > self.min_growth * last,
            jnp.minimum(recommended, jnp.where(last > 0, self.max_growth * last, jnp.inf)),
            jnp.where(last > 0, 2 * last, 0.1),
        )
        first = jnp.clip(secant, 0, self.max_first_shift) if self.spectral else self.first_shift
        shift = jnp.where(accepted, first, jnp.where(memory.accelerated, last, grown))

        density, fock, after = point.density, point.fock, tree.replace(memory, shift=shift)
        if self.accelerator is not None:
            misses = jnp.where(memory.accelerated & ~accepted, memory.misses + 1, 0)
            accelerate = jnp.where(memory.accelerated, misses < self.patience, accepted)
            informative = accepted | (memory.accelerated & jnp.isfinite(actual))
            *proposal, past = checked_step(self.accelerator, frame, trial, memory.accelerator)
            accelerate &= informative
            density, fock = tree.where(accelerate, tuple(proposal), (density, fock))
            after = _Memory(
                shift, accelerate, misses, tree.where(informative, past, memory.accelerator)
            )
        orbitals = frame.aufbau(density, fock, jnp.where(after.accelerated, 0, shift))
        result = first_result(
            (stationary(point, state.tol), RESULTS.converged), (shift > _HOPELESS, RESULTS.stalled)
        )
        metrics = {"accepted": accepted, "level_shift": jnp.where(memory.accelerated, 0, last)}
        return Move(point, Request.at(frame, orbitals), after, result, metrics)
