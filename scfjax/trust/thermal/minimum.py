"""The minimum of the free energy, for a problem with `smearing`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import tree
from ...core.checks import require_instance
from ...core.derivatives import LinearSolver, if_solved, known_value, refusing_derivative
from ...core.loop import Options, solver_jit
from ...core.outcome import Solution
from ...core.scalars import Scalar, is_traced
from ..energies.base import Matrices
from ..orbitals.frame import sandwich
from ..problem import Problem
from ..short_paths import refusing_short_path
from ..symmetry import ROUGH
from .map import ThermalMap

_HELD_BY_SYMMETRY = (
    "This state fills a shell unequally, and is stationary only within the imposed symmetry. A "
    "change that breaks that makes it jump, so it has no derivative. Turn the symmetry off."
)


def smeared_minimum(problem: Problem, mixer: Any, options: Any) -> Solution:
    """The fixed point of `ThermalMap`, with its `energy`, `free_energy` and `fock`."""
    from ...mixers import AbstractMixer
    from ...mixers.fixed_point import as_mixer, fixed_point

    if mixer is not None:
        require_instance("With smearing, `solver`", mixer, AbstractMixer, "scfjax.mixers.Auto()")
    thermal = ThermalMap.of(problem)
    checked = Options.of(options | {"resume": None}, problem.dtype, (0.0, 0.0))
    start = _start(checked.adjoint.guard(thermal))
    solution = fixed_point(thermal, as_mixer(mixer), start, **options)
    if not checked.implicit:
        value = refusing_short_path(solution.value, solution, solution.state.tol, thermal)
        solution = tree.replace(solution, value=value)
    if problem.irreps is not None and is_traced(solution):
        solution = tree.replace(solution, value=_refusing_held_shell(thermal, solution.value))
    linear = checked.linear_solver(tree.stop_gradient(solution)) if checked.implicit else None
    properties = _described(thermal, solution.value, linear) | {"stable": None}
    return tree.replace(solution, properties=solution.properties | properties)


@solver_jit
def _start(thermal: ThermalMap) -> Array:
    return thermal.y0


def _refusing_held_shell(thermal: ThermalMap, value: Array) -> Array:
    """D, with no derivative if its own F couples the irreps, so that only they hold it in place."""
    problem, fixed = tree.stop_gradient((thermal.problem.traceable(), value))
    frame = problem.frame().under(problem.irreps)
    fock = problem.energy.evaluate(fixed.reshape(problem.guess.shape))[1]
    held = jnp.max(jnp.abs(sandwich(frame.basis, fock) - frame.inward(fock))) > ROUGH
    return jnp.where(held, refusing_derivative(value, thermal, _HELD_BY_SYMMETRY), value)


@solver_jit
def _described(thermal: ThermalMap, value: Array, linear: LinearSolver | None) -> dict[str, Array]:
    """`linear` is None if the solve is unrolled, and its free energy need not be stationary."""
    problem = thermal.problem.traceable()
    frame, density = problem.frame(), value.reshape(problem.guess.shape)
    energy, fock = problem.energy.evaluate(density)
    entropy = thermal.entropy(thermal.inward(fock))
    state, params = (sandwich(frame.dual, density), entropy), (problem, thermal.temperature)
    free = energy - thermal.temperature * entropy
    if linear is not None:
        free = known_value(free, _free_energy, state, params, stationary=True)
        # That rule leaves out `value`, and with it the NaN that marks a failed solve's derivative.
        free = if_solved(free, lambda same, *_: same, free, None, linear)
    return {"energy": energy, "free_energy": free, "fock": problem.unstacked(fock)}


def _free_energy(state: tuple[Matrices, Scalar], params: tuple[Problem, Scalar]) -> Scalar:
    (density, entropy), (problem, temperature) = state, params
    return problem.energy.evaluate(problem.frame().outward(density))[0] - temperature * entropy
