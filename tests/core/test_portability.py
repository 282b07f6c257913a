"""Lowering for accelerators, which needs none to be present, and single precision."""

import gc
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import mixers, ofdft, trust
from scfjax.core.architecture import Architecture, assume
from scfjax.core.derivatives import operations_in
from scfjax.studies.batches import _plan
from tests import families

GPU = Architecture("gpu", 6e9)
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
        with assume(GPU):
            for platform in ("cuda", "tpu"):
                program = jax.export.export(staged, platforms=[platform])().mlir_module()
                assert "stablehlo.while" in program and "lapack" not in program
                assert "f64" not in program and "callback" not in program
                products = re.findall("stablehlo.dot_general.*", program)
                assert products and all("HIGHEST, HIGHEST" in line for line in products)
        converged, value = staged()
    assert converged and value.dtype == "float32"


def operations(function, *args):
    with assume(GPU):
        return list(operations_in(jax.make_jaxpr(function)(*args).jaxpr))


def complex_ensemble():
    def solve(a):
        return scfjax.fixed_point(lambda y, _: jnp.cos(a * y), None, jnp.zeros(50, complex))

    return jax.vmap(solve)(jnp.array([0.5 + 0.1j, 1.0]))


@pytest.mark.parametrize(
    "solve", [complex_ensemble, families.molecule, lambda: ofdft.minimise(families.aluminium(6))]
)
def test_no_step_does_what_a_gpu_does_one_at_a_time(solve):
    """It calls no host, scatters no complex128, and has no loop of thousands of rounds."""
    found = operations(lambda: solve().value)
    loops = [op.params["body_jaxpr"].jaxpr for op in found if op.primitive.name == "while"]
    in_steps = [op for loop in loops for op in operations_in(loop)]
    assert in_steps and not any("callback" in op.primitive.name for op in in_steps)
    scatters = [op.outvars[0].aval for op in found if op.primitive.name == "scatter"]
    assert all(array.dtype.itemsize <= 8 for array in scatters)
    assert all(op.params["length"] < 100 for op in found if op.primitive.name == "scan")


def test_an_accelerators_ensemble_steps_together_to_the_same_answers():
    with assume(GPU):
        together = complex_ensemble()
    in_turns = complex_ensemble()
    np.testing.assert_allclose(together.value, in_turns.value, atol=1e-12)
    np.testing.assert_allclose(together.value[1], 0.7390851332, atol=1e-8)
    np.testing.assert_array_equal(together.stats["num_evals"], in_turns.stats["num_evals"])


def test_a_precision_that_the_user_chose_for_products_stays():
    def solve():
        return scfjax.fixed_point(lambda y, _: jnp.eye(7) @ y / 2, mixers.Linear(), jnp.ones(7))

    def precision():
        products = (op for op in operations(solve) if op.primitive.name == "dot_general")
        return {op.params["precision"][0].name for op in products if op.invars[0].aval.ndim == 2}

    with jax.default_matmul_precision("bfloat16"):
        assert precision() == {"DEFAULT"}
    assert precision() == {"HIGHEST"}


@pytest.mark.parametrize(("bytes_each", "members"), [(1e5, 8192), (1e7, 293), (2e9, 1)])
def test_a_studys_chunk_fills_half_an_accelerator(bytes_each, members):
    with assume(GPU):
        split = _plan((1, 8192), bytes_each, GPU.memory, 1)
    assert split.sizes == (1, members) and not split.in_turns


@pytest.mark.parametrize("solve", families.FAMILIES.values())
def test_a_tpu_refuses_float64_by_name(solve):
    with (
        assume(Architecture("tpu", 16e9)),
        pytest.raises(NotImplementedError, match="TPU.*float64"),
    ):
        solve()
