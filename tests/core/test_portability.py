"""Lowering for accelerators, which needs none to be present, and single precision."""

import gc

import jax
import pytest

from scfjax import mixers, ofdft, trust
from tests import families

slow = pytest.mark.slow
SOLVES = [
    (families.mixing, None),
    (families.mixing, mixers.Anderson()),
    (families.molecule, None),
    (families.orbital_free, None),
    (families.kohn_sham, None),
    pytest.param(families.mixing, mixers.MSGB(), marks=slow),
    pytest.param(families.mixing, mixers.Broyden1(least_squares=mixers.TruncatedSVD()), marks=slow),
    pytest.param(families.molecule, trust.ODDGTR(accelerator=trust.Pulay()), marks=slow),
    pytest.param(families.molecule, trust.FixedPoint(accelerator=trust.ADIIS()), marks=slow),
    pytest.param(
        families.orbital_free, ofdft.TruncatedNewton(ofdft.preconditioners.Screened()), marks=slow
    ),
]


@pytest.fixture(scope="module", autouse=True)
def nothing_traced_with_x64():
    """JAX cannot close over one NumPy array, here a built-in potential's, with x64 and without."""
    jax.clear_caches()
    gc.collect()


@pytest.mark.thorough
@pytest.mark.parametrize(("solve", "solver"), SOLVES)
def test_float32_lowers_for_cuda_and_tpu_and_converges(solve, solver):
    def run():
        sol = solve(solver, throw=False)
        return sol.converged, sol.value

    with jax.enable_x64(False):
        staged = jax.jit(run)
        for platform in ("cuda", "tpu"):
            program = jax.export.export(staged, platforms=[platform])().mlir_module()
            assert "stablehlo.while" in program and "lapack" not in program and "f64" not in program
        converged, value = staged()
    assert converged and value.dtype == "float32"
