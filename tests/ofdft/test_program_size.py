"""What is traced, and so what a user waits for before the first answer."""

import collections

import jax
from jax.interpreters.partial_eval import dce_jaxpr

from scfjax import ofdft
from scfjax.core.derivatives import operations_in
from tests.systems import small_crystal

SYSTEM = small_crystal()


def live_operations(function):
    program = jax.make_jaxpr(function)(1.0).jaxpr
    return list(operations_in(dce_jaxpr(program, [True] * len(program.outvars))[0]))


def energy(scale):
    return ofdft.minimise(SYSTEM.scaled(scale), ofdft.WT()).energy


def test_the_set_up_tabulates_the_wavevectors_once():
    spectrum = (*SYSTEM.shape[:2], SYSTEM.shape[2] // 2 + 1)
    operations = live_operations(lambda x: ofdft.problem(SYSTEM.scaled(x), ofdft.WGC99()))
    products = [op.outvars[0].aval for op in operations if op.primitive.name == "dot_general"]
    assert sum(x.shape == spectrum and x.dtype.kind == "f" for x in products) == 1


def test_a_term_is_traced_a_few_times_for_a_second_derivative():
    calls = []

    class Counted(ofdft.WT):
        def pauli(self, density, kernels):
            calls.append(None)
            return super().pauli(density, kernels)

    def counted(scale):
        return ofdft.minimise(SYSTEM.scaled(scale), Counted()).energy

    jax.make_jaxpr(jax.hessian(counted))(1.0)
    assert len(calls) <= 5  # 4 now


def test_the_size_of_a_solve_and_of_its_derivatives():
    solve, slope, curvature = (
        collections.Counter(op.primitive.name for op in live_operations(function))
        for function in (energy, jax.grad(energy), jax.hessian(energy))
    )
    # The slope takes no linear solve, and a transform of each field but none back.
    assert slope["while"] == solve["while"] and slope["fft"] <= solve["fft"] + 5
    assert solve.total() < 2300 and slope.total() < 3900 and curvature.total() < 13_000
