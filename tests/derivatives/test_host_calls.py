"""Calls from traced code to NumPy code on the host."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from scfjax.core.derivatives import call_host

ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

import jax
from pyscf import dft, gto

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf

jax.config.update("jax_enable_x64", True)
mf = dft.RKS(gto.M(atom="Na 0 0 0; Cl 0 0 2.36", basis="6-31g", verbose=0), xc="pbe")
mf.grids.level = 0
solvers = {"solver": [trust.Auto(check_stability=False)]}
results = scfjax.study(trust.minimise, {"NaCl": scfjax_pyscf.problem(mf)}, solvers)
print(results["energy"].item() - mf.kernel())
"""


@pytest.mark.thorough
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_process_with_one_core_does_not_wait_for_a_second():
    environment = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    command = [sys.executable, "-c", ON_ONE_CORE]
    output = subprocess.check_output(command, env=environment | {"XLA_FLAGS": ""}, timeout=300)
    assert abs(float(output)) < 1e-7


def test_the_host_may_keep_its_arguments():
    kept = []

    def doubled(x):
        kept.append(x)
        return [2 * x]

    def step(_, x):
        return call_host(doubled, [x.shape], x, label="doubled")[0]

    assert np.all(jax.lax.fori_loop(0, 3, step, jnp.ones(50_000)) == 8)
    assert [set(x) for x in kept] == [{1}, {2}, {4}]


def test_a_result_of_another_shape_is_not_broadcast():
    wrong = jax.jit(lambda x: call_host(lambda x: [x[0]], [x.shape], x, label="a row")[0])
    with pytest.raises(Exception, match=r"shape \(3,\) in place of \(2, 3\)"):
        wrong(jnp.ones((2, 3))).block_until_ready()
