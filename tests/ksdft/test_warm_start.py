"""`warm_start` for Kohn-Sham solids."""

import jax
import numpy as np
import pytest
from ase.build import bulk

from scfjax import ksdft
from tests.solids import small


def silicon(shift):
    problem = small(bulk("Si"), 4.0, kpoints=(2, 1, 1), num_bands=10)
    return problem.with_system(problem.system.moved(problem.system.positions + along(shift)))


def along(shift):
    return shift * np.array([[0, 0, 0], [1.0, 0.3, 0]])


@pytest.mark.thorough
def test_it_saves_iterations_along_a_path_and_starts_afresh_after_a_jump():
    sol, counts = ksdft.solve(silicon(0.0)), []
    for shift in (0.02, 0.04, 0.06, 0.08, 1.3):
        fresh, sol = ksdft.solve(silicon(shift)), ksdft.solve(silicon(shift), warm_start=sol)
        assert float(sol.energy) == pytest.approx(float(fresh.energy), abs=1e-9)
        counts.append([int(x.stats["num_evals"]) for x in (sol, fresh)])
    warm, cold = np.sum(counts[:4], 0)
    assert warm <= 0.75 * cold and counts[4][0] <= counts[4][1] + 2

    aluminium = small(bulk("Al"), 4.0, kpoints=(2, 1, 1))
    with pytest.raises(ValueError, match="`warm_start`"):
        ksdft.solve(aluminium, warm_start=sol)


@pytest.mark.slow
def test_a_solution_is_the_carry_of_a_scan():
    start = silicon(0.0)

    def move(sol, shift):
        moved = start.with_system(start.system.moved(start.system.positions + along(shift)))
        sol = ksdft.solve(moved, warm_start=sol)
        return sol, sol.energy

    energies = jax.lax.scan(move, ksdft.solve(start), np.array([0.02, 0.04]))[1]
    assert abs(energies[-1] - ksdft.solve(silicon(0.04)).energy) < 1e-9
