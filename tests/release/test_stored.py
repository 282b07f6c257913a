"""The checkpoints that each release wrote open whole, and go on to that release's answer."""

from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import scfjax
from tests.release import states

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("*/answers.npz"))
pytestmark = [
    pytest.mark.thorough,
    pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name),
]


def assert_whole(path, loaded):
    """Every real and complex array of the file is there. A migration may recode the counters."""
    found = {np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(loaded)}
    with np.load(path) as archive:
        stored = {name: array for name, array in archive.items() if array.dtype.kind in "fc"}
    assert stored and [name for name, x in stored.items() if x.tobytes() not in found] == []


@pytest.mark.parametrize("name", states.SOLVES)
def test_a_stored_solution_resumes(folder, name):
    path, answer = folder / f"{name}.npz", scfjax.load(folder / "answers.npz").get(name)
    if answer is None:
        pytest.skip("This solver is newer than that release.")
    stored = scfjax.load(path)
    assert_whole(path, stored)
    assert np.all(stored.result == scfjax.RESULTS.max_steps_reached)

    rest = states.SOLVES[name](max_steps=states.MAX_STEPS, resume=stored)
    chex.assert_trees_all_close(rest.value, answer["value"], atol=1e-6, rtol=0)
    # With a history that was lost or out of order, the count would differ. The rules of
    # `mixers.Auto` are free to improve, so it need only be about as quick.
    if name.startswith(("mixers-auto", "ksdft-auto")):
        assert np.all(rest.stats["num_evals"] <= 1.1 * answer["num_evals"] + 1)
    elif name.startswith("trust-auto"):  # its check of stability has become more thorough
        assert 0 <= rest.stats["num_evals"] - answer["num_evals"] <= 7
    elif name == "ofdft-truncated-newton":  # its inner solves have become flexible
        assert rest.stats["num_evals"] <= answer["num_evals"]
    else:
        np.testing.assert_array_equal(rest.stats["num_evals"], answer["num_evals"])
    np.testing.assert_array_equal(
        rest.stats["num_evals"], stored.stats["num_evals"] + rest.stats["num_steps"]
    )
    for part in ("history", "stats", "properties"):
        assert getattr(stored, part).keys() <= getattr(rest, part).keys()


def test_a_stored_state_of_a_loop_of_ones_own_goes_on(folder):
    mixer, y0, path = states.DRIVEN, states.TREE, folder / "driven.npz"
    loaded = scfjax.load(path, like=(y0, mixer.init(y0)))
    assert_whole(path, loaded)
    answer = scfjax.load(folder / "answers.npz")["driven"]
    chex.assert_trees_all_close(states.drive(mixer, *loaded, 3)[0], answer, atol=1e-13, rtol=0)
