import json
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scfjax
from scfjax import CheckpointError, ksdft, mixers, ofdft, trust
from scfjax.core.storage import to_plain
from tests.families import FAMILIES, aluminium, chain_energy

STORED = Path(__file__).parent.parent / "data" / "format-1.npz"
slow = pytest.mark.slow


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["mixers", "mixers on the host", "trust", "ofdft", pytest.param("ksdft", marks=slow)]
)
def test_a_resumed_solve_has_the_iterates_of_an_unbroken_one(name, tmp_path):
    solve = FAMILIES[name]
    whole, part = solve(max_steps=40), solve(max_steps=3, throw=False)
    scfjax.save(tmp_path / "run.npz", part)
    chex.assert_trees_all_equal(scfjax.load(tmp_path / "run.npz", part).state, part.state)
    loaded = scfjax.load(tmp_path / "run.npz")
    np.testing.assert_equal(to_plain(loaded), jax.device_get(to_plain(part)))
    assert not loaded.converged and "max_steps" in loaded.message
    rest = solve(max_steps=40, resume=loaded)
    assert rest.stats["num_evals"] == whole.stats["num_evals"] > 4
    np.testing.assert_allclose(
        rest.history["residual_norm"][:-3], whole.history["residual_norm"][3:], atol=1e-12
    )
    np.testing.assert_allclose(rest.value, whole.value, atol=1e-12)
    with pytest.raises(ValueError, match="has ended"):
        solve(resume=whole)


@pytest.mark.thorough
def test_the_stored_solutions_of_format_1_resume():
    """The file holds three steps of each family's solve."""
    stored = scfjax.load(STORED)
    for name, plain in stored.items():
        assert plain["stats"]["num_steps"] == 3
        assert plain["result"] == to_plain(scfjax.RESULTS.max_steps_reached)
        rest = FAMILIES[name](max_steps=40, resume=scfjax.Solution(**plain))
        assert rest.stats["num_evals"] == rest.stats["num_steps"] + 3
    assert len(stored) == 3


def chain(stretch=0.0, field=0.0, electrons=8):
    overlap = np.eye(6) + stretch * (np.eye(6, k=1) + np.eye(6, k=-1))
    energy = jax.tree_util.Partial(chain_in_a_field, np.array(field))
    return trust.Problem(overlap, electrons, energy)


def chain_in_a_field(field, density):
    return chain_energy(density) + field * density[0, 5]


@pytest.mark.thorough
@pytest.mark.parametrize("edit", [{"stretch": 1e-6}, {"field": 1e-6}, {"electrons": 4}])
def test_a_molecule_that_was_edited_is_not_resumed(edit):
    part = trust.minimise(chain(), max_steps=4, throw=False)
    with pytest.raises(CheckpointError, match="another problem"):
        trust.minimise(chain(**edit), max_steps=4, resume=part, throw=False)


@pytest.mark.thorough
def test_nor_is_a_cell_and_in_an_ensemble_only_that_member_fails():
    def solve(scale, **options):
        return ofdft.minimise(aluminium(6).scaled(scale), ofdft.WT(), throw=False, **options)

    part = solve(1.03, max_steps=2)
    with pytest.raises(CheckpointError, match="another problem"):
        solve(1.0, max_steps=2, resume=part)
    both = jax.jit(jax.vmap(lambda scale: solve(scale, resume=part).result))(jnp.array([1.03, 1]))
    assert (both == scfjax.RESULTS.converged).tolist() == [True, False]
    assert (both == scfjax.RESULTS.another_problem).tolist() == [False, True]


@pytest.mark.parametrize("jit", [True, False])
def test_a_mixer_goes_on_to_the_edited_maps_point_even_if_the_old_residual_was_smaller(jit):
    def solve(a, **options):
        return scfjax.fixed_point(halve, mixers.Linear(1.0), 0.0, a, jit=jit, **options)

    part = solve(1.0, max_steps=20, throw=False)
    assert solve(2.0, resume=part, tol=1e-3).value == pytest.approx(4, abs=3e-3)


@pytest.mark.parametrize("jit", [True, False])
def test_a_mixer_is_not_resumed_from_an_edited_start(jit):
    def solve(y0, **options):
        return scfjax.fixed_point(diffuse, mixers.Linear(0.5), np.array(y0), jit=jit, **options)

    part = solve([1.0, 2, 3], max_steps=3, throw=False)
    for edited in ([2.0, 4, 6], [3.0, 2, 1]):
        with pytest.raises(scfjax.CheckpointError, match="another start"):
            solve(edited, resume=part, throw=False)
    for same in ([1.0, 2, 3], part.value):
        assert solve(same, resume=part).value == pytest.approx(2)


def diffuse(y, _):
    return (y + y.mean()) / 2


def halve(y, a):
    return y / 2 + a


def test_a_solver_is_loaded_with_its_settings_or_refused(tmp_path):
    path, saved = tmp_path / "solver.npz", {"mine": mixers.Anderson(0.3, history=5)}
    scfjax.save(path, saved)
    for like in (mixers.Anderson(), mixers.Broyden1()):
        assert eqx.tree_equal(scfjax.load(path, {"mine": like}), saved)
    with pytest.raises(CheckpointError, match="has Multisecant, and `like` has MSBB"):
        scfjax.load(path, {"mine": mixers.MSBB()})

    scfjax.save(path, solver := ofdft.LBFGS(history=3))
    assert eqx.tree_equal(scfjax.load(path, ofdft.LBFGS()), solver)
    scfjax.save(path, system := aluminium(8))
    assert eqx.tree_equal(scfjax.load(path, aluminium(6)), system)
    scfjax.save(path, ksdft.Problem(aluminium(10), xc="PBE"))
    with pytest.raises(
        CheckpointError, match="`.xc_function` the file has pbe, and `like` has lda"
    ):
        scfjax.load(path, ksdft.Problem(aluminium(10)))


def drive(mixer, y, state, steps):
    for _ in range(steps):
        y, state = mixer.step(y, jax.tree.map(lambda x: jnp.cos(x) - x, y), state)
    return y, state


def test_a_driven_mixer_goes_on_exactly_and_refuses_what_is_not_its_own(tmp_path):
    mixer, path = mixers.Broyden2(), tmp_path / "state"
    y0 = {"a": jnp.linspace(0, 1, 5), "b": (jnp.full(2, 0.3j),)}
    scfjax.save(path, drive(mixer, y0, mixer.init(y0), 3))
    loaded = scfjax.load(path, like=(y0, mixer.init(y0)))
    chex.assert_trees_all_equal(drive(mixer, *loaded, 3), drive(mixer, y0, mixer.init(y0), 6))

    longer, single = y0 | {"a": jnp.zeros(6)}, y0 | {"a": jnp.zeros(5, jnp.float32)}
    for like, cause in [
        ((y0, mixers.MSBB().init(y0)), "solver is Multisecant, and this one's is MSBB"),
        ((y0, mixers.Broyden1().init(y0)), "update is II"),
        ((longer, mixer.init(longer)), r"float64\[5\], where float64\[6\]"),
        ((single, mixer.init(single)), "float32"),
        (mixer.init(y0), "2 entries"),
    ]:
        with pytest.raises(CheckpointError, match=f"state: .*{cause}"):
            scfjax.load(path, like)


@given(st.floats(0, 0.999))
def test_a_truncated_file_is_refused(tmp_path_factory, share):
    path, content = tmp_path_factory.mktemp("cut") / "run.npz", STORED.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(CheckpointError, match="run.npz: .*truncated"):
        scfjax.load(path)


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "run.npz"

    def refused(cause):
        with pytest.raises(CheckpointError, match=cause):
            scfjax.load(path)

    scfjax.save(path, np.ones(1000))
    path.write_bytes(path.read_bytes().replace(np.ones(1).tobytes(), bytes(8), 1))
    refused("damaged")
    path.write_bytes(pickle.dumps([1]))
    refused("no scfjax checkpoint")
    np.savez(path, x=np.ones(3))
    refused("no scfjax checkpoint")
    header = json.dumps({"format": "scfjax", "version": 99}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))
    refused("format 99")


def test_a_save_that_fails_or_is_killed_leaves_the_old_file(tmp_path):
    path = tmp_path / "run.npz"
    scfjax.save(path, {"step": 1})
    with pytest.raises(TypeError, match="object at `.aux`"):
        scfjax.save(path, {"aux": object()})
    assert list(tmp_path.iterdir()) == [path]
    # The system kills the process when its file passes the size limit, in mid-write.
    code = (
        "import resource, signal, sys, numpy, scfjax;"
        "signal.signal(signal.SIGXFSZ, signal.SIG_DFL);"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0));"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6));"
        "scfjax.save(sys.argv[1], numpy.ones(10**6))"
    )
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == -signal.SIGXFSZ
    assert scfjax.load(path) == {"step": 1}


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_a_replaced_file_keeps_its_permissions(tmp_path, mode):
    path = tmp_path / "run.npz"
    scfjax.save(path, 1)
    path.chmod(mode)
    scfjax.save(path, 2)
    assert scfjax.load(path) == 2 and path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize(
    ("saved", "like", "cause"),
    [
        (mixers.MSBB(blocks={"g": "a", "h": "b"}), mixers.MSBB(), "{'g': 'a', 'h': 'b'}"),
        (mixers.MSBB(), mixers.MSBB(blocks=["a", "b"]), "file has None"),
        (mixers.Linear(preconditioner=jnp.sin), mixers.Linear(preconditioner=jnp.tanh), "sin"),
        (mixers.MSBB(min_step_size=0.1), mixers.MSBB(), "in both or in neither"),
    ],
)
def test_a_setting_that_cannot_be_restored_is_not_taken_from_like(saved, like, cause, tmp_path):
    scfjax.save(path := tmp_path / "mixer.npz", saved)
    assert eqx.tree_equal(scfjax.load(path, like=saved), saved)
    with pytest.raises(scfjax.CheckpointError, match=cause):
        scfjax.load(path, like=like)
