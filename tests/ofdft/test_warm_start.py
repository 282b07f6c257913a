import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import fcc100

import scfjax
from scfjax import ofdft
from scfjax.core.algebra import tree
from scfjax.interop.ase import system
from tests.systems import difference, small_crystal

SYSTEM = small_crystal()
MOVE = np.array([[0.02, -0.01, 0.01], [0, 0, 0]])


def solve(steps, **options):
    moved = SYSTEM.moved(SYSTEM.positions + steps * MOVE)
    return ofdft.minimise(moved, ofdft.WT(), **options)


def count(solution):
    return int(solution.stats["num_evals"])


@functools.cache
def earlier():
    return solve(1, warm_start=solve(0))


def test_the_pairs_save_evaluations_also_from_a_file(tmp_path):
    warm, cold = solve(2, warm_start=earlier()), solve(2)
    alone = solve(2, warm_start=tree.replace(earlier(), state=None))
    assert count(warm) < count(alone) < count(cold)
    np.testing.assert_allclose(warm.density, cold.density, atol=1e-6)
    scfjax.save(tmp_path / "sol.npz", earlier())
    loaded = solve(2, warm_start=scfjax.load(tmp_path / "sol.npz"))
    np.testing.assert_array_equal(loaded.value, warm.value)


def test_pairs_that_do_not_fit_are_dropped():
    state = earlier().state
    rows = state.memory.rows
    for factor in (1e-2, 1e2):
        wrong = rows | {name: factor * rows[name] for name in ("changes", "curvatures")}
        misled = tree.replace(state, memory=tree.replace(state.memory, rows=wrong))
        found = solve(2, warm_start=tree.replace(earlier(), state=misled))
        assert count(found) <= count(solve(2)) + 2


def test_a_far_or_failed_solution_gives_the_fresh_start():
    failed = tree.replace(earlier(), result=scfjax.RESULTS.stalled)
    spoilt = tree.replace(earlier(), value=earlier().value.at[0, 0, 0].set(jnp.nan))
    for steps, start in ((40, earlier()), (2, failed), (2, spoilt)):
        np.testing.assert_array_equal(solve(steps, warm_start=start).value, solve(steps).value)


def test_an_atom_that_was_wrapped_has_not_moved():
    wrapped = SYSTEM.moved(SYSTEM.positions + MOVE + SYSTEM.cell[0])
    assert count(ofdft.minimise(wrapped, ofdft.WT(), warm_start=earlier())) == 1


def test_another_grid_or_history_is_refused():
    with pytest.raises(ValueError, match=r"`warm_start` does not fit.*\(12, 12, 12\)"):
        ofdft.minimise(SYSTEM.with_grid((12, 12, 12)), ofdft.WT(), warm_start=earlier())
    with pytest.raises(ValueError, match="`warm_start` does not fit"):
        solve(2, solver=ofdft.LBFGS(history=2), warm_start=earlier())


@pytest.mark.slow
def test_other_minimisers_take_phi_and_y0_is_the_fallback():
    import optimistix as optx

    for solver in (ofdft.ConjugateGradient(), optx.LBFGS(1e-8, 1e-8)):
        warm, given = (
            solve(2, solver=solver, **start)
            for start in ({"warm_start": earlier()}, {"y0": earlier().value})
        )
        assert count(warm) == count(given)
    assert count(solve(40, y0=solve(40).value, warm_start=earlier())) == 1


@pytest.mark.slow
def test_a_solution_is_the_carry_of_a_scan_under_vmap_and_grad():
    def energy(length):
        def step(last, steps):
            return solve(length * steps, warm_start=last), None

        return jax.lax.scan(step, solve(0.1 * length), jnp.arange(1.0, 4))[0].energy

    lengths = jnp.array([1.0, 2.0])
    slopes = jax.jit(jax.vmap(jax.grad(energy)))(lengths)
    expected = [difference(lambda x: solve(3 * x).energy, float(x), 1e-2) for x in lengths]
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The grid")
def test_a_surface_moves_with_its_atoms():
    slab = system(fcc100("Al", (1, 1, 4), a=4.03, vacuum=5, periodic=True), grid=(9, 9, 48))
    functional = ofdft.WT(reference_density=0.027)
    first = ofdft.minimise(slab, functional)
    for shift in (0.05, 0.199):
        moved = slab.moved(slab.positions + np.array([0, 0, shift]))
        warm, cold = (ofdft.minimise(moved, functional, warm_start=x) for x in (first, None))
        assert count(warm) <= count(cold) + 2
        assert float(warm.energy) == pytest.approx(float(cold.energy), abs=1e-8)
