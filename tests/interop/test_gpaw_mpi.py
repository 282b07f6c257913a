"""The plug-in on two MPI ranks, beside the same calculations in this serial process."""

import contextlib
import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("gpaw")
pytestmark = pytest.mark.gpaw

from tests.interop import gpaw_worker as worker  # noqa: E402

OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # The cores may be few and busy.
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    # Shared memory and loopback only, and no system call that a container forbids.
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_btl_vader_single_copy_mechanism": "none",
    "OMPI_MCA_oob_tcp_if_include": "127.0.0.1/8",
}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """What each rank saw."""
    folder = tmp_path_factory.mktemp("mpi")
    environment = os.environ | OPEN_MPI | {"PYTHONPATH": str(Path(__file__).parents[2])}
    environment["MPIEXEC_TIMEOUT"] = "600"  # mpiexec ends its ranks, which killing it would not
    environment.pop("JAX_PLATFORMS", None)
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "gpaw", "python", worker.__file__]
    subprocess.run(command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, check=True)
    return [json.loads((folder / f"rank{rank}.json").read_text()) for rank in range(2)]


@functools.cache
def serial_crystal():
    return worker.outcome(worker.crystal({}))


@functools.cache
def serial_radical(mode):
    return worker.along_two_moves(worker.radical(mode, {}))


def assert_alike(found, serial):
    assert found["energy"] == pytest.approx(serial["energy"], abs=1e-6)
    assert found["moment"] == pytest.approx(serial["moment"], abs=1e-6)
    assert abs(found["iterations"] - serial["iterations"]) <= 1


@pytest.mark.parametrize("split", worker.SPLITS)
def test_a_crystal_has_the_serial_result_on_both_ranks(ranks, split):
    first, second = (rank["crystal"][split] for rank in ranks)
    assert first == second
    assert first["owners"] == ([0, 0] if split == "copies" else [1, 0])
    assert_alike(first, serial_crystal())


@pytest.mark.parametrize(("mode", "split"), worker.RADICALS)
def test_spin_with_an_atom_that_moves_to_a_rank_that_had_none(ranks, mode, split):
    first, second = (rank["radical"][f"{mode} {split}"] for rank in ranks)
    assert first == second
    after = [0, 0] if split == "copies" else [0, 1]
    assert [step["owners"] for step in first] == [[0, 0], after, after]
    for found, serial in zip(first, serial_radical(mode), strict=True):
        assert_alike(found, serial)
        assert found["moment"] == pytest.approx(1, abs=0.02)


def test_restarts_with_a_new_cell_keep_the_mixer(ranks, tmp_path):
    with contextlib.chdir(tmp_path):
        serial = worker.restarts({})
    assert ranks[0]["restarts"] == ranks[1]["restarts"]
    for found, expected in zip(ranks[0]["restarts"], serial, strict=True):
        assert "scfjax.mixers.Auto" in found["mixer"]
        assert_alike(found, expected)


def test_an_error_of_the_mixer_is_raised_on_every_rank(ranks):
    for rank in ranks:
        assert rank["errors"] == [
            ["ValueError", "no step"],
            ["KeyboardInterrupt", "no step"],
            ["RuntimeError", "Local: no step"],
        ]


def test_only_the_first_rank_starts_jax_and_it_may_take_any_device(ranks):
    assert [rank["alone"]["started"] for rank in ranks] == [True, False]
    assert [rank["alone"]["platforms"] for rank in ranks] == [None, None]


def test_calculations_side_by_side_keep_to_the_cpu(ranks):
    for rank in ranks:
        assert rank["own"]["platforms"] == "cpu"
        assert_alike(rank["own"], serial_crystal())
