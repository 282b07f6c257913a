import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from ase.build import bulk

from scfjax.interop.ase import KohnSham
from tests.solids import small

WORKER = [sys.executable, Path(__file__).parent / "ksdft_worker.py"]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
SLOW = "spins", "compilations", "restarts", "implicit", "second", "unrolled", "calculator"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "checks",
    [
        "uneven",
        "chosen",
        "memory,shares",
        *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW),
    ],
)
def test_k_points_on_several_devices_give_the_results_of_one(checks, tmp_path):
    subprocess.run([*WORKER, checks], cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=900)


def test_devices_are_checked_and_stored_by_name():
    with pytest.raises(TypeError, match="jax.devices"):
        small(bulk("Al"), devices=2)
    with pytest.raises(TypeError, match="jax.devices"):
        KohnSham(devices=2)
    with pytest.raises(ValueError, match="cpu:99"):
        KohnSham(devices=["cpu:99"])
    stored = KohnSham(devices=jax.devices("cpu")[:1]).todict()
    assert stored == {"devices": ["cpu:0"]}
    assert KohnSham(**stored).settings["devices"] == jax.devices("cpu")[:1]
