"""`stable` is true, and `lowest_eigenvalue` is the dense Hessian's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, scf

from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from scfjax.trust.auto import check
from tests.molecules import coarse, dense_hessian, mean_field, molecule

SMALL = {
    "LiF-16": lambda: mean_field("LiF-16"),
    "H4": lambda: mean_field("H4"),
    "B": lambda: scf.UHF(molecule("B", "cc-pvdz", spin=1)),
    "C, singlet": lambda: scf.UHF(molecule("C")),
    "O, ROHF": lambda: mean_field("O-triplet"),
    "F, PBE": lambda: coarse(dft.UKS(molecule("F", spin=1), xc="pbe")),
    "Sc": lambda: scf.UHF(molecule("Sc", "sto-3g", spin=1)),
    "Ti": lambda: scf.UHF(molecule("Ti", "3-21g", spin=2)),
    "C2": lambda: scf.UHF(molecule("C 0 0 0; C 0 0 1.24")),
    "CH": lambda: scf.UHF(molecule("C 0 0 0; H 0 0 1.12", spin=1)),
    "O2, singlet": lambda: scf.RHF(molecule("O 0 0 0; O 0 0 1.6")),
    "FeH": lambda: scf.UHF(molecule("Fe 0 0 0; H 0 0 1.61", "sto-3g", spin=3)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("make", SMALL.values(), ids=SMALL)
def test_molecules(make):
    problem = scfjax_pyscf.problem(make())
    sol = trust.minimise(problem, tol=1e-5)
    lowest = np.linalg.eigvalsh(dense_hessian(problem, sol))[0]
    assert sol.stable and lowest > -1.5e-5
    assert sol.lowest_eigenvalue == pytest.approx(lowest, rel=0.02, abs=5e-5)


def planted(key, depth, size=14, filled=5):
    """A stationary point with flat and soft modes, and one of curvature `depth` among them."""
    levels, count = (
        jnp.linspace(0, 1, size) + (jnp.arange(size) >= filled),
        filled * (size - filled),
    )
    gaps = 4 * (levels[filled:, None] - levels[:filled]).ravel()
    modes = jnp.linalg.qr(jax.random.normal(key, (count, count)) / gaps[:, None] ** 4)[0]
    wanted = jnp.concatenate([jnp.array([0, 0, 1e-3, 5e-3, depth]), jnp.linspace(2, 8, count - 5)])
    coupling = modes * wanted @ modes.T - jnp.diag(gaps)

    def energy(d):
        x = (d[filled:, :filled] + d[:filled, filled:].T).ravel() / 2
        return 2 * levels @ jnp.diag(d) + x @ coupling @ x / 2

    start = jnp.diag((jnp.arange(size) < filled).astype(float))
    return trust.Problem(jnp.eye(size), 2 * filled, energy, guess=start)


@pytest.mark.thorough
def test_an_instability_is_found_behind_flat_modes():
    @jax.jit
    def verdicts(depth):
        def one(key):
            sol = trust.minimise(planted(key, depth), max_steps=60, throw=False)
            return sol.stable & (sol.stats["num_iterations"] == 0)

        return jax.lax.map(one, jax.random.split(jax.random.key(0), 40))

    assert verdicts(1e-4).all()
    assert not verdicts(-1e-3).any() and verdicts(-1e-4).sum() <= 1


@pytest.mark.thorough
def test_a_check_that_cannot_decide_says_so(monkeypatch):
    monkeypatch.setattr(check, "_PATIENCE", 3)
    sol = trust.minimise(planted(jax.random.key(0), 1.0, size=9, filled=3))
    assert sol.converged and not sol.stable and "could not decide" in sol.message
