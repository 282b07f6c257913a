import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from scfjax import mixers
from tests.systems import small_crystal

WORKER = [sys.executable, Path(__file__).parent / "worker.py"]
# A proxy must not come between the processes.
ENVIRONMENT = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
ENVIRONMENT["PYTHONPATH"] = str(Path(__file__).parents[2])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "checks",
    [
        "ensemble,history",
        "grid",
        "derivatives",
        pytest.param("exact_grid", marks=pytest.mark.slow),
    ],
)
def test_four_devices_give_the_results_of_one(checks, tmp_path):
    subprocess.run([*WORKER, checks], cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=900)


@pytest.mark.slow
def test_two_processes_give_the_results_of_one(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    workers = [
        subprocess.Popen(
            [*WORKER, "ensemble,history,grid", port, rank], cwd=tmp_path, env=ENVIRONMENT
        )
        for rank in "01"
    ]
    try:
        assert [worker.wait(900) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def test_bad_devices_are_refused():
    with pytest.raises(TypeError, match="jax.devices"):
        small_crystal(devices=4)
    with pytest.raises(ValueError, match="a device twice"):
        small_crystal(devices=2 * jax.devices()[:1])
    assert small_crystal(devices=np.array(jax.devices()[:1])).mesh is None
    mesh = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Explicit,))
    y = jax.device_put(jax.numpy.zeros(4), jax.NamedSharding(mesh, jax.P("x")))
    with pytest.raises(ValueError, match="explicit axes"):
        mixers.Auto().init(y)
