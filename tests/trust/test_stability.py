"""`stable` is true, and `lowest_eigenvalue` is the dense Hessian's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, scf

from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from scfjax.trust.auto import stability
from scfjax.trust.orbitals.rotations import Rotations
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
    assert not verdicts(-1e-3).any() and not verdicts(-1e-4).any()


class Constructed:
    """The analysis alone, on Hessians of 96 angles whose gaps span a factor of 40."""

    def __init__(self, size=20, filled=8):
        empty = jnp.geomspace(0.2, 4, size - filled)
        self.fock = jnp.diag(jnp.concatenate([-jnp.geomspace(8, 0.1, filled), empty]))[None]
        frame = trust.Problem(jnp.eye(size), 2 * filled, jnp.sum).frame()
        self.rotations = Rotations(frame, jnp.eye(size)[None])
        self.gaps = self.rotations.fixed_fock_diagonal(self.fock)
        empty = stability.StabilityAnalysis.empty(self.rotations.count, self.gaps[0])
        self.start = empty.begin(self.rotations, self.fock, jnp.eye(size))

    def modes(self, key, others, power):
        """Random columns. The first has weights of gap^`power`, the rest are in the small gaps."""
        weights = self.gaps[:, None] ** jnp.array([power] + [-2.0] * len(others))
        return jax.random.normal(key, weights.shape) * weights

    def passes(self, modes, eigenvalues):
        """Whether the Hessian with these eigenpairs, and the gaps elsewhere, is called stable."""
        rotations, modes = self.rotations, jnp.linalg.qr(modes)[0]

        def step(state):
            x = state.pending
            rest = self.gaps * (x - modes @ (x @ modes))
            image = rest + modes @ (jnp.array(eigenvalues) * (x @ modes) - rest @ modes)
            response = rotations.density_change((image - self.gaps * x) / rotations.metric)
            return state.after(rotations, self.fock, response)

        def undecided(state):
            return ~(state.stable | state.negative | state.is_exhausted)

        return jax.lax.while_loop(undecided, step, self.start).stable


# The other low eigenvalues, and how the unstable mode's weights go with the gaps.
HIDING_PLACES = {
    "behind flat modes": ([0, 0, 1e-3, 5e-3], -2.0),
    "behind a soft mode": ([0.05], -2.0),
    "in the wide gaps": ([0.05], 1.0),
}


@pytest.mark.thorough
def test_an_instability_is_found_though_the_start_all_but_lacks_it():
    """The start has as little of the mode as one random vector in a thousand has."""
    case, (others, power) = Constructed(), HIDING_PLACES["behind a soft mode"]
    b = case.start.unsolved

    def passes(key, depth):
        modes = case.modes(key, others, power)
        mode = modes[:, 0] - b * (b @ modes[:, 0]) / (b @ b)
        # The spread of b's part in a mode, were b's variance no more than the smallest gap.
        spread = jnp.sqrt(case.gaps.min()) * jnp.linalg.norm(mode)
        mode += 1e-3 * np.sqrt(np.pi / 2) * spread * b / (b @ b)
        return case.passes(modes.at[:, 0].set(mode), [depth, *others])

    keys = jax.random.split(jax.random.key(0), 30)
    verdicts = jax.jit(lambda depth: jax.lax.map(lambda key: passes(key, depth), keys))
    assert verdicts(1e-4).all() and not verdicts(-1e-4).any()


@pytest.mark.slow
@pytest.mark.parametrize(("others", "power"), HIDING_PLACES.values(), ids=HIDING_PLACES)
def test_fewer_than_one_instability_in_a_thousand_escapes(others, power):
    case, keys = Constructed(), jax.random.split(jax.random.key(0), 5000)
    missed = jax.lax.map(
        lambda k: case.passes(case.modes(k, others, power), [-1e-4, *others]), keys
    )
    assert missed.sum() < 5


@pytest.mark.thorough
def test_an_analysis_that_cannot_decide_says_so(monkeypatch):
    monkeypatch.setattr(stability, "_PATIENCE", 3)
    sol = trust.minimise(planted(jax.random.key(0), 1.0, size=9, filled=3))
    assert sol.converged and not sol.stable and "could not decide" in sol.message
