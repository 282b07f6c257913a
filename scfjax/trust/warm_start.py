"""What one solve hands to that of a nearby problem.

It passes through Löwdin's basis, S^-½: the orthonormal functions that are nearest to the problem's
own, and so go along with their atoms. There an idempotent D stays so whatever the overlap.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.algebra import divide, matmul, sqrt, tree
from ..core.loop import solver_jit
from ..core.scalars import Count, Scalar
from ..core.storage import restore_warm
from .auto.memory import Memory
from .auto.secants import SecantPairs
from .auto.stability import right_hand_side
from .energies import Matrices
from .minimiser import Request, State
from .orbitals import Angles, Frame, Irreps, Point, Rotations, Sites, sandwich

_LARGEST_MOVE = 0.2  # in the overlap of two functions; for a bond that is about 0.25 Å
_DISTANCE = 10.0  # that a secant pair recedes by, for a unit of that


class Estimate(NamedTuple):
    """Matrices in Löwdin's basis, and roughly their relative error."""

    matrices: Matrices
    error: Scalar


class Trials(NamedTuple):
    """What a stability analysis leaves for the next, as changes of D.

    Attributes:
        x: The solution of its linear system.
        modes: Its lowest modes, along a leading axis. The error is that of the first.
        cluster: How many of those are nearly degenerate. The rest are not worth a build.
    """

    x: Estimate
    modes: Estimate
    cluster: Count

    def as_angles(self, rotations: Rotations, loewdin: Array) -> Angles:
        changes = jnp.concatenate([self.x.matrices[None], self.modes.matrices])
        angles = rotations.angles_of(sandwich(loewdin, changes))
        return angles * (jnp.arange(len(angles)) <= self.cluster)[:, None]


class WarmStart(eqx.Module):
    """The end of a solve, in a form that is free of its frame. Only `Auto` leaves more than D.

    Attributes:
        overlap: Of the normalised basis functions.
        density: D.
        trials: For the stability analysis.
        pairs: The secant pairs.
    """

    overlap: Float[Array, "basis basis"]
    density: Estimate
    trials: Trials | None
    pairs: SecantPairs | None


@solver_jit
def warm_start_from(frame: Frame, point: Point, memory: Any) -> WarmStart:
    """From the parts of a last state."""
    loewdin = _loewdin_functions(frame)
    density = Estimate(sandwich(loewdin.T, point.density), point.residual_norm)
    rotations = Rotations(tree.replace(frame, irreps=None), point.orbitals)
    if not isinstance(memory, Memory) or rotations.count == 0:
        return WarmStart(_normalised_overlap(frame), density, None, None)

    def trial(angles: Array, error: Scalar) -> Estimate:
        # An analysis that did not end as stable may have solved an indefinite system.
        stable = memory.phases.stable
        angles, error = jnp.where(stable, angles, 0), jnp.where(stable, error, 1)
        return Estimate(sandwich(loewdin.T, rotations.density_change(angles)), error)

    analysis, b = memory.phases.stability, right_hand_side(rotations, point.fock, loewdin)
    x, unsolved = analysis.subspace.galerkin_solve(b)
    modes, cluster = analysis.subspace.lowest_modes()
    trials = Trials(
        trial(x, divide(tree.norm(unsolved), tree.norm(b))),
        trial(modes, tree.norm(analysis.residual)),
        cluster,
    )
    return WarmStart(_normalised_overlap(frame), density, trials, memory.pairs.in_basis(loewdin.T))


@solver_jit
def warm_state(fresh: State, irreps: Irreps | None, earlier: WarmStart | dict[str, Any]) -> State:
    """A solver's first state, moved to the end of an earlier solve unless that is far away."""
    fixed = tree.stop_gradient(fresh)
    warm = earlier if isinstance(earlier, WarmStart) else _read_state(earlier, fixed)
    frame, memory = fixed.frame.with_irreps(irreps), fresh.memory
    loewdin = _loewdin_functions(frame)
    move = jnp.max(jnp.abs(_normalised_overlap(frame) - warm.overlap))
    density = sandwich(loewdin, warm.density.matrices)
    request = Request.at(frame, frame.lowest_of(-density))  # the natural orbitals
    point = tree.replace(fresh.point, orbitals=request.orbitals, density=request.density)
    if isinstance(memory, Memory) and warm.pairs is not None and warm.trials is not None:
        trials = warm.trials.as_angles(Rotations(frame, point.orbitals), loewdin)
        phases = tree.replace(memory.phases, stability=memory.phases.stability.with_trials(trials))
        memory = Memory(
            warm.pairs.in_basis(loewdin).farther(_DISTANCE * move), phases, memory.multistart
        )
    arguments = request.arguments(fresh.frame)
    moved = tree.replace(fresh, point=point, request=request, arguments=arguments, memory=memory)
    is_sound = jnp.isfinite(density.sum() + warm.density.error) & fresh.status.running
    return tree.where(is_sound & (move < _LARGEST_MOVE), moved, fresh)


def _read_state(earlier: dict[str, Any], like: State) -> WarmStart:
    if not earlier.keys() >= {"frame", "best", "method"}:
        raise ValueError("`warm_start` must be a solution of `trust.minimise`, without smearing.")
    frame, best = restore_warm((earlier["frame"], earlier["best"]), (like.frame, like.best))
    has_pairs = isinstance(like.memory, Memory) and earlier["method"]["solver"] == "Auto"
    memory = restore_warm(earlier["memory"], like.memory) if has_pairs else None
    return warm_start_from(*jax.tree.map(jnp.asarray, (frame, best, memory)))


def _loewdin_functions(frame: Frame) -> Float[Array, "basis orbitals"]:
    return Sites.of(frame, jnp.arange(len(frame.basis))).functions


def _normalised_overlap(frame: Frame) -> Float[Array, "basis basis"]:
    rows = divide(frame.dual, sqrt(jnp.sum(frame.dual**2, axis=1, keepdims=True)))
    return matmul(rows, rows.T)
