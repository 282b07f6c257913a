from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import scfjax
from tests.release.problems import problems

FILES = sorted(Path(__file__).parent.glob("*/problems.npz"))


@pytest.mark.filterwarnings("ignore:The grid is far too coarse")
@pytest.mark.parametrize("path", FILES, ids=lambda x: x.parent.name)
def test_stored_problems_and_solvers_open_with_their_own_numbers(path):
    def numbers(solid, molecule, mixer):
        # The order of plane waves of one energy depends on the processor that sorted them.
        waves = np.sort(
            np.where(solid.basis.present, solid.basis.flat(solid.basis.frequencies), -1)
        )
        basis = waves, solid.basis.kpoints, solid.basis.multiplicities, solid.basis.present
        parts = solid.system, basis, solid.symmetry.unfolding.multiplicities
        return jax.tree.leaves((parts, molecule.overlap, molecule.energy, mixer.max_step_size))

    loaded = scfjax.load(path, like=problems(1.001))
    chex.assert_trees_all_close(numbers(*loaded), numbers(*problems()), atol=1e-12)
