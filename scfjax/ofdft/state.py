"""The state of a density minimiser, and how it begins."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..core.algebra import epsilon, tree
from ..core.outcome import RESULTS, AbstractState, Method, Status, first_result
from ..core.scalars import Flag, Real
from ..planewave.grid import Field
from . import sphere, vacuum
from .arc import Arc
from .functional import Problem
from .sphere import Point
from .stopping import Stopping

if TYPE_CHECKING:
    from .minimiser import AbstractMinimiser


class State(AbstractState):
    """The state of a density minimiser. `point` is the last accepted one, and so the best."""

    point: Point
    arc: Arc
    memory: Any
    preconditioner: Any
    stopping: Stopping
    method: Method = eqx.field(static=True)


def is_state_of(problem: Problem, state: State) -> Flag:
    """Whether the problem has the state's electrons, and gives its energy at its point."""
    phi, energies, close = (
        state.point.phi,
        state.point.energies,
        epsilon(state.point.phi) ** (2 / 3),
    )
    electrons = problem.grid.integrate(phi * phi).reshape(problem.electrons.shape)
    size = tree.total(jax.tree.map(jnp.abs, energies))
    same_energy = abs(problem.energy(phi) - state.point.energy) <= close * size
    return same_energy & jnp.all(abs(electrons - problem.electrons) <= close * electrons.sum())


def initial_state(
    solver: "AbstractMinimiser", problem: Problem, y0: Field | None, tol: Real, energy_tol: Real
) -> State:
    dtype = problem.grid.dtype
    phi, ffts = solver.start(problem)
    if y0 is not None:
        if jnp.shape(y0) != problem.shape:
            raise ValueError(
                f"The starting φ has shape {jnp.shape(y0)}; it must be {problem.shape}."
            )
        given = jnp.asarray(y0, dtype)
        blank = jnp.all(given == 0)
        phi, ffts = jnp.where(blank, phi, given), blank * ffts
    phi = sphere.normalise(problem, phi)
    zero, infinity, none = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0)
    by_spin = jnp.zeros_like(problem.electrons)
    energies = dict.fromkeys((*problem.terms, "ion_electron", "ion_ion"), zero)
    metrics = {"residual_norm": infinity, "energy": zero, "step_size": zero, "accepted": zero}
    counts = {f"num_{name}": none for name in ("evals", "iterations", "inner", "search_steps")}
    misled, more_ffts = vacuum.lacks_reference(problem)
    refusals = (
        (~problem.ions.valid, RESULTS.invalid_problem),
        (misled, RESULTS.needs_reference_density),
    )
    state = State(
        status=Status(
            first_result(*refusals),
            metrics,
            counts | {"num_ffts": zero + problem.setup_ffts + jnp.asarray(ffts + more_ffts, dtype)},
        ),
        point=Point(phi, energies, zero, by_spin, jnp.zeros_like(phi), infinity),
        arc=Arc(jnp.zeros_like(phi), by_spin, by_spin, zero, zero, solver.search.init(dtype)),
        memory=solver.init_memory(phi),
        preconditioner=solver.preconditioner.prepare(problem),
        stopping=Stopping(
            zero + jnp.asarray(tol, dtype),
            zero + jnp.asarray(energy_tol, dtype),
            jnp.full(3, jnp.inf, dtype),
            infinity,
            none,
            none,
        ),
        method=Method.of(solver),
    )
    return problem.grid.spread(state)
