"""optimistix's searches and minimisers in `ofdft.minimise`, and `ofdft.Wolfe` in optimistix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest

import scfjax
from scfjax import ofdft
from scfjax.planewave import System
from tests.systems import difference, small_crystal

SYSTEM = small_crystal()
LBFGS, ARMIJO = optx.LBFGS(1e-7, 1e-7), ofdft.LBFGS(search=optx.BacktrackingArmijo())
thorough, slow = pytest.mark.thorough, pytest.mark.slow


def solve(solver, system=SYSTEM, **options):
    return ofdft.minimise(system, ofdft.WT(), solver, **options)


@functools.cache
def ground_state():
    return solve(None, tol=1e-9)


@pytest.mark.parametrize(
    "solver",
    [
        ARMIJO,
        LBFGS,
        pytest.param(optx.NonlinearCG(1e-7, 1e-7, search=ofdft.Wolfe(c2=0.1)), marks=slow),
        pytest.param(optx.OptaxMinimiser(optax.adam(1e-2), 1e-6, 1e-6), marks=slow),
        pytest.param(optx.BFGS(1e-7, 1e-7), marks=slow),
        pytest.param(optx.NonlinearCG(1e-7, 1e-7), marks=slow),
        pytest.param(ofdft.ConjugateGradient(search=optx.LinearTrustRegion()), marks=slow),
    ],
    ids=lambda solver: f"{type(solver).__module__.split('.')[0]}-{type(solver).__name__}",
)
def test_the_ground_state(solver):
    sol, expected = solve(solver), ground_state()
    assert isinstance(sol, ofdft.Solution) and sol.residual_norm <= 1e-6
    assert sol.energy == pytest.approx(float(expected.energy), abs=1e-9)
    assert sol.chemical_potential == pytest.approx(float(expected.chemical_potential), abs=1e-6)
    assert SYSTEM.grid.integrate(sol.density) == pytest.approx(6, abs=1e-11)
    np.testing.assert_allclose(sol.density, expected.density, atol=1e-5)
    assert sol.history.keys() == expected.history.keys()


@slow
def test_a_search_decides_the_length_of_each_step():
    def first_angle(rate):
        sol = solve(ofdft.LBFGS(search=optx.LearningRate(rate)), max_steps=2, throw=False)
        return float(sol.history["step_size"][1])

    assert first_angle(0.3) == pytest.approx(0.3 * first_angle(1.0)) and first_angle(0.3) > 0.01


def test_a_search_is_not_misled_by_the_rounding_of_the_energy():
    assert solve(ARMIJO, tol=1e-11).stats["num_evals"] < 30


@slow
def test_a_short_step_is_no_convergence():
    sol = solve(optx.GradientDescent(1e-9, 1e-3, 1e-3), max_steps=20, throw=False)
    assert sol.state.memory.satisfied and sol.result == scfjax.RESULTS.max_steps_reached


@slow
def test_the_minimisers_own_tolerances_count_too():
    loose, tight = (solve(optx.LBFGS(x, x), tol=1e-2).residual_norm for x in (1e-1, 1e-7))
    assert tight < 1e-6 < 1e-4 < loose


@thorough
def test_a_minimisers_derivatives_are_implicit():
    def outputs(t, solver):
        sol = solve(solver, SYSTEM.scaled(1 + t), tol=1e-7)
        return jnp.array([sol.energy, sol.density[1, 2, 3]])

    expected = difference(lambda t: outputs(t, None), 0.0, 1e-3)
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(lambda t: outputs(t, LBFGS)))(0.0), expected, 1e-3
    )


@slow
def test_a_minimiser_resumes_from_a_file(tmp_path):
    scfjax.save(tmp_path / "part.npz", solve(LBFGS, max_steps=4, throw=False))
    rest, whole = solve(LBFGS, resume=scfjax.load(tmp_path / "part.npz")), solve(LBFGS)
    assert rest.stats["num_evals"] == whole.stats["num_evals"]
    np.testing.assert_allclose(rest.value, whole.value, atol=1e-12)


@slow
@pytest.mark.parametrize("solver", [ARMIJO, optx.LBFGS(1e-3, 1e-3)], ids=["search", "minimiser"])
def test_spin_in_float32(solver):
    cell, positions = (x.astype(np.float32) for x in (SYSTEM.cell, SYSTEM.positions))
    system = System(cell, positions, SYSTEM.symbols, grid=SYSTEM.shape, magnetisation=1.0)
    sol = solve(solver, system, tol=1e-3)
    assert sol.value.dtype == np.float32
    assert sol.energy == pytest.approx(float(solve(None, system).energy), abs=1e-4)
    np.testing.assert_allclose(system.grid.integrate(sol.density), [3.5, 2.5], atol=1e-5)


def test_what_cannot_work_is_refused():
    with pytest.raises(scfjax.MemoryLimitError):  # for its dense matrix
        solve(optx.BFGS(1e-6, 1e-6), small_crystal(grid=(40, 40, 40)), memory_limit=1e10)
    with pytest.raises(TypeError, match="solver"):
        solve(optx.Newton(1e-6, 1e-6))
    with pytest.raises(TypeError, match="search"):
        solve(ofdft.LBFGS(search="armijo"))


class WolfeBFGS(optx.BFGS):
    def __init__(self):
        super().__init__(1e-9, 1e-9)
        self.search = ofdft.Wolfe()


@pytest.mark.parametrize(
    "solver", [WolfeBFGS(), optx.NonlinearCG(1e-9, 1e-9, search=ofdft.Wolfe(c2=0.1))]
)
def test_wolfe_in_optimistix_finds_rosenbrocks_minimum(solver):
    def valley(y, args):
        return jnp.where(y["a"] > 5, jnp.nan, 100 * (y["b"] - y["a"] ** 2) ** 2 + (1 - y["a"]) ** 2)

    assert isinstance(solver.search, optx.AbstractSearch)
    found = optx.minimise(valley, solver, {"a": -1.2, "b": 1.0}, max_steps=500).value
    np.testing.assert_allclose([found["a"], found["b"]], 1, atol=1e-6)
