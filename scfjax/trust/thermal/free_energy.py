"""The minimum of the free energy, for a problem with `smearing`."""

from typing import Any

from jaxtyping import Array

from ...core.algebra import tree
from ...core.checks import require_instance
from ...core.derivatives import LinearSolver, if_solved, known_value
from ...core.loop import Options, solver_jit
from ...core.scalars import Scalar
from ..energies import Matrices
from ..orbitals import sandwich
from ..problem import Problem
from ..solution import Solution
from .map import ThermalMap


def minimise_free_energy(problem: Problem, mixer: Any, given: Any, callback: Any) -> Solution:
    """The fixed point of `ThermalMap`. A `callback` takes each D and its image."""
    from ...mixers import AbstractMixer
    from ...mixers.fixed_point import fixed_point

    if mixer is not None:
        require_instance("With smearing, `solver`", mixer, AbstractMixer, "scfjax.mixers.Auto()")
    thermal = ThermalMap.of(problem)
    options = Options.of(given | {"resume": None}, problem.dtype, (0.0, 0.0))

    def step_on_host(density: Array, _: None) -> Array:
        image = thermal(density)
        if callback is not None:
            callback(density, image)
        return image

    if callback is not None or problem.energy.loops_in_python(problem, mixer, options):
        solution = fixed_point(step_on_host, mixer, thermal.y0, jit=False, **given)
        return Solution.of(solution, **_properties(thermal, solution.value, None))
    solution = fixed_point(thermal, mixer, _start(options.adjoint.guard(thermal)), **given)
    linear = options.linear_solver(tree.stop_gradient(solution)) if options.implicit else None
    return Solution.of(solution, **_compiled_properties(thermal, solution.value, linear))


@solver_jit
def _start(thermal: ThermalMap) -> Array:
    return thermal.y0


def _properties(thermal: ThermalMap, value: Array, linear: LinearSolver | None) -> dict[str, Any]:
    """`linear` is None unless the derivative is implicit, and so the free energy stationary."""
    problem = thermal.problem.traceable()
    density = value.reshape(problem.guess.shape)
    energy, fock = problem.energy.evaluate(density)
    entropy = thermal.entropy(fock)
    free = energy - thermal.temperature * entropy
    if linear is not None:
        state = sandwich(problem.frame().dual, density), entropy
        params = problem, thermal.temperature
        free = known_value(free, _free_energy, state, params, stationary=True)
        # That rule leaves out `value`, and with it the NaN that marks a failed solve's derivative.
        free = if_solved(free, lambda same, *_: same, free, None, linear)
    fock = problem.drop_spin_axis(fock)
    return {"energy": energy, "free_energy": free, "fock": fock, "stable": None}


_compiled_properties = solver_jit(_properties)


def _free_energy(state: tuple[Matrices, Scalar], params: tuple[Problem, Scalar]) -> Scalar:
    (density, entropy), (problem, temperature) = state, params
    return problem.energy.evaluate(problem.frame().ao_density(density))[0] - temperature * entropy
