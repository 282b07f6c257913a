"""What a relaxation shares between the families, with no electrons."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given
from hypothesis import strategies as st

import scfjax
from scfjax.core.algebra import Ring
from scfjax.interop.ase import system
from scfjax.planewave.relaxation.bfgs import _newton_step
from scfjax.planewave.relaxation.force_field import ForceField
from scfjax.planewave.relaxation.freedom import Freedom
from scfjax.planewave.relaxation.geometry import Geometry

CRYSTAL = system(bulk("Al", cubic=True), grid=(8, 8, 8))
SEEDS = st.integers(0, 1000)


def freedom(fixed=None, cell=False, pressure=None):
    return Freedom.of(CRYSTAL, fixed, cell, pressure, holds_centre=True)


@given(SEEDS)
def test_the_allowed_part_is_a_projection(seed):
    rng = np.random.default_rng(seed)
    fixed, (a, b) = rng.random((4, 3)) < 0.2, rng.normal(size=(2, 7, 3))
    allowed = freedom(fixed, rng.random(3) < 0.7).project
    np.testing.assert_allclose(allowed(allowed(a)), allowed(a), atol=1e-14)
    assert np.vdot(allowed(a), b) == pytest.approx(np.vdot(a, allowed(b)))
    assert not allowed(a)[:4][fixed].any()
    np.testing.assert_allclose(allowed(a)[:4].sum(0)[~fixed.any(0)], 0, atol=1e-14)


@given(SEEDS)
def test_a_change_is_found_again(seed):
    change, start = 0.1 * np.random.default_rng(seed).normal(size=(7, 3)), Geometry.of(CRYSTAL)
    np.testing.assert_allclose(start.change_to(start.changed(change)), change, atol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"fixed": [4]}, "from 0 to 3"),
        ({"fixed": [True, False]}, r"booleans of shape \(4,\)"),
        ({"fixed": [0.0]}, "indices"),
        ({"cell": 1.0}, "True, False"),
        ({"cell": np.eye(3, k=1, dtype=bool)}, "symmetric"),
        ({"pressure": 1e-4}, "cell=True"),
        ({"cell": True, "pressure": [1e-4, 2e-4]}, "one number"),
    ],
)
def test_bad_constraints_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        freedom(**arguments)


@jax.jit
def hessian(solid):
    return jax.jacfwd(ForceField.of(solid))(Geometry.of(solid).no_change)


def test_the_force_field_has_the_crystals_symmetry_and_ignores_padding():
    found = np.asarray(hessian(CRYSTAL))
    assert np.linalg.eigvalsh(found.reshape(21, 21))[0] > 0
    np.testing.assert_allclose(found[0, :, 0], found[0, 0, 0, 0] * np.eye(3), atol=1e-12)
    larger = system(bulk("Si", cubic=True), grid=(8, 8, 8))
    padded = np.asarray(hessian(jax.tree.map(lambda x: x[0], scfjax.stack([CRYSTAL, larger]))))
    own = np.r_[:4, 8:11]
    np.testing.assert_allclose(padded[own][:, :, own], found, atol=1e-9)


def test_the_two_loops_are_the_dense_update():
    rng = np.random.default_rng(0)
    root, force = np.eye(6) + 0.2 * rng.normal(size=(6, 6)), rng.normal(size=6)
    pairs = [(s, root @ root.T @ s) for s in rng.normal(size=(4, 6))]
    ring = Ring.empty({"steps": jnp.zeros(6), "changes": jnp.zeros(6)}, 3)
    for s, y in pairs:
        ring = ring.push({"steps": s, "changes": y})
    inverse = np.eye(6) * (s @ y) / (y @ y)
    for s, y in pairs[1:]:
        left = np.eye(6) - np.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(_newton_step(ring, force, lambda x: x), inverse @ force)
