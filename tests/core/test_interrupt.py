"""Ctrl-C ends a solve that would not end for hours, and the next solve is whole."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import os, signal, sys, threading
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
signal.signal(signal.SIGINT, signal.default_int_handler)  # A test runner may ignore it.
import scfjax
from scfjax import trust
from tests import families

def creep(beta, y0=np.ones(50_000), **options):
    mixer = scfjax.mixers.Linear(beta)
    return scfjax.root_find(fall, mixer, y0, max_steps=10**7, throw=False, **options)

def fall(y, args):
    return -jnp.sin(y)

def member(problem, beta):
    return creep(beta)

def ensemble(beta, devices=None):
    grid = {"beta": [beta, beta]}
    return scfjax.study(member, [None], grid, devices=devices, progress=False)["converged"]

def spread(beta):
    rows = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), "x"), jax.P("x"))
    return creep(beta, jax.device_put(np.ones(50_000), rows)).converged

chain = trust.Problem(np.eye(6), 6, families.chain_energy)
def shifted(beta):
    solver = trust.FixedPoint(2 / beta)
    return trust.minimise(chain, solver, max_steps=5 * 10**7, throw=False).converged

RUNS = {
    "solve": lambda beta: creep(beta).converged,
    "progress": lambda beta: creep(beta, progress=len).converged,
    "vmap": lambda beta: jax.vmap(creep)(jnp.full(2, beta)).converged,
    "grad": lambda beta: jax.grad(lambda y0: creep(beta, y0).value[0])(jnp.ones(50_000)) == 0,
    "sharded": spread,
    "trust": shifted,
    "study": ensemble,
    "devices": lambda beta: ensemble(beta, jax.devices()),
}
for name in sys.argv[1:]:
    assert np.all(RUNS[name](1.0))
    threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        RUNS[name](1e-12)
    except KeyboardInterrupt:
        print(name, bool(np.all(RUNS[name](1.0))))
"""


@pytest.mark.thorough
@pytest.mark.parametrize(
    "names", [["solve", "study"], ["progress", "vmap", "grad", "sharded", "trust", "devices"]]
)
def test_ctrl_c(names):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, *names],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.stdout.splitlines() == [f"{name} True" for name in names], done.stderr
