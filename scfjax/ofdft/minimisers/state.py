"""The state of a density minimiser, and how it begins."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ...core.algebra import epsilon, tree
from ...core.outcome import RESULTS, AbstractState, Method, Status, first_result
from ...core.scalars import Flag, Real, Scalar
from ...planewave.grid import Field
from .. import sphere, vacuum
from ..functional import Problem
from ..sphere import Point
from .stopping import Stopping


class State(AbstractState):
    """The state of a density minimiser. `point` is the last accepted one, and so the best."""

    point: Point
    arc: Any  # the `Arc` that is being searched; None for a minimiser from optimistix
    memory: Any
    preconditioner: Any
    stopping: Stopping
    method: Method = eqx.field(static=True)


def is_state_of(problem: Problem, state: State) -> Flag:
    """Whether the problem has the state's electrons, and gives its energy at its point."""
    point, close = state.point, epsilon(state.point.phi) ** (2 / 3)
    electrons = sphere.overlap(problem, point.phi, point.phi)
    size = tree.total(jax.tree.map(jnp.abs, point.energies))
    same_energy = abs(problem.energy(point.phi) - point.energy) <= close * size
    return same_energy & jnp.all(abs(electrons - problem.electrons) <= close * electrons.sum())


def as_start(problem: Problem, y0: Field | None) -> Field:
    """Zeros stand for the minimiser's own start."""
    if y0 is None:
        return jnp.zeros(problem.shape, problem.grid.dtype)
    if jnp.shape(y0) != problem.shape:
        raise ValueError(f"The starting φ has shape {jnp.shape(y0)}; it must be {problem.shape}.")
    return jnp.asarray(y0, problem.grid.dtype)


def first_point(
    problem: Problem, y0: Field | None, default: tuple[Field, Real]
) -> tuple[Point, Status]:
    """The start, not yet evaluated. `default` is the φ for want of `y0`, with its FFTs."""
    (phi, ffts), dtype = default, problem.grid.dtype
    if y0 is not None:
        given = as_start(problem, y0)
        blank = tree.dot(given, given) == 0
        phi, ffts = jnp.where(blank, phi, given), blank * ffts
    phi, zero = sphere.normalise(problem, phi), jnp.zeros((), dtype)
    energies = dict.fromkeys((*problem.terms, "ion_electron", "ion_ion"), zero)
    by_spin = jnp.zeros_like(problem.electrons)
    point = Point(phi, energies, zero, by_spin, jnp.zeros_like(phi), zero + jnp.inf)

    lacks_reference, more_ffts = vacuum.lacks_reference(problem)
    result = first_result(
        (~problem.ions.valid, RESULTS.invalid_problem),
        (lacks_reference, RESULTS.needs_reference_density),
    )
    names = ("num_evals", "num_iterations", "num_inner", "num_search_steps")
    counts: dict[str, Any] = dict.fromkeys(names, jnp.int32(0))
    counts["num_ffts"] = problem.setup_ffts + jnp.asarray(ffts + more_ffts, dtype)
    return point, Status(result, _metrics(point, zero, zero), counts)


def next_status(
    old: Status, result: RESULTS, point: Point, angle: Scalar, accepted: Flag, **added: Any
) -> Status:
    """With the named counts raised by what was `added`."""
    counts = {name: count + added.get(name, 0) for name, count in old.counts.items()}
    return Status(result, _metrics(point, angle, accepted), counts)


def _metrics(point: Point, angle: Scalar, accepted: Flag) -> dict[str, Scalar]:
    return {
        "residual_norm": point.residual_norm,
        "energy": point.energy,
        "step_size": angle,
        "accepted": accepted.astype(angle.dtype),
    }
