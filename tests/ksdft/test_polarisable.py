"""The learned preconditioner, on made-up states and densities."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from scfjax import ksdft
from scfjax.planewave import Grid
from scfjax.planewave.screening import Screening

GRID = Grid(np.diag([3.0, 3.0, 40.0]), (6, 6, 160))
Z = np.broadcast_to(np.arange(160) / 4, GRID.shape)
SLAB = np.exp(-(((Z - 20) / 4) ** 4))


@jax.jit(static_argnames="fixed")
def step(states, density, residual, fixed=False):
    return ksdft.Response().step(Screening(GRID, 3), states, density, residual, fixed)


def test_a_uniform_ferromagnet_has_the_closed_form():
    numbers, states, q = ksdft.Response(), np.array([0.1, 0.5]), 2 * np.pi * 3 / 40
    wave, amplitudes = np.cos(q * Z), np.array([1.0, -3.0])
    uniform = np.multiply.outer(states, 1 + 0 * Z)
    found = step(uniform, 0.1 + 0 * Z, np.multiply.outer(amplitudes, wave))
    bound = numbers.polarisability * q**2 / (q**2 + numbers.bound_wavevector**2)
    chi = numbers.states * states / (1 + states.sum() / numbers.most_states) + bound / 2
    v = 4 * np.pi / q**2 / (1 + q**2 / numbers.soft_wavevector**2)
    up, down = np.linalg.solve(np.eye(2) + v * np.outer(chi, [1, 1]), amplitudes)
    further = (up - down) / 2 * numbers.spin_gain / (1 + q**2 / numbers.spin_wavevector**2)
    expected = np.multiply.outer([up + further, down - further], wave)
    np.testing.assert_allclose(found, expected, atol=2e-3)


@given(st.integers(0, 1000), st.booleans())
def test_a_slab_keeps_its_charge_and_a_fixed_moment_and_its_vacuum_stays_empty(seed, fixed):
    rng = np.random.default_rng(seed)
    states, residual = rng.random((2, 1, 1, 1)) * SLAB, rng.normal(size=(2, *GRID.shape)) * SLAB
    residual -= SLAB * residual.sum((1, 2, 3), keepdims=True) / SLAB.sum()
    found = np.asarray(step(states, 0.2 * SLAB, residual, fixed))
    np.testing.assert_allclose(found.sum((1, 2, 3)) if fixed else found.sum(), 0, atol=1e-10)
    assert abs(found[..., :16].mean((1, 2))).max() < 1e-4 * abs(found).max()
