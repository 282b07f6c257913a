"""The O(N log N) ion terms against the exact sums."""

import jax
import numpy as np
import pytest

from scfjax.core.algebra.tree import replace
from scfjax.planewave import HARTREE, System, ions
from scfjax.planewave.ions.pairs import PairPlan

RNG = np.random.default_rng(0)
CELL = np.array([[5.0, 0.2, 0], [0.4, 40, 0.5], [0, 1, 180]])
SITES = (np.indices((1, 8, 36)).reshape(3, -1).T + RNG.normal(0, 0.08, (288, 3))) / (1, 8, 36)
LARGE = System(CELL, SITES @ CELL, ["Al", "Si", "Al"] * 96)


@jax.jit
def energy_and_forces(system):
    """With a fixed density of the usual smoothness, so that the electrons count too."""

    def energy(positions):
        found = ions(system.moved(positions))
        density = jax.lax.stop_gradient(found.overlapping_atoms(system.grid, 0.8))
        return found.energy + system.grid.inner(found.potential, density), found.valid

    return jax.value_and_grad(energy, has_aux=True)(system.positions)


@pytest.mark.thorough
def test_a_large_cell_takes_the_mesh_and_bins_and_gets_the_exact_sums():
    assert LARGE.particle_mesh and min(LARGE.pair_plan.bins[1:]) >= 3
    plan = PairPlan((1, 1, 1), LARGE.pair_plan.images, 288)
    (energy, valid), slopes = energy_and_forces(LARGE)
    (exact, _), exact_slopes = energy_and_forces(
        replace(LARGE, particle_mesh=False, pair_plan=plan)
    )
    assert valid and energy == pytest.approx(float(exact), abs=288 * 3e-5 / HARTREE)
    np.testing.assert_allclose(slopes, exact_slopes, atol=4e-6)  # 0.2 meV/Å


def test_a_crowded_bin_is_planned_anew_or_reported():
    crowded = LARGE.positions * [1, 1, 0.3]
    assert LARGE.moved(LARGE.positions + 0.3).pair_plan == LARGE.pair_plan
    assert LARGE.moved(crowded).pair_plan.capacity > LARGE.pair_plan.capacity
    assert not energy_and_forces(replace(LARGE, positions=crowded))[0][1]
