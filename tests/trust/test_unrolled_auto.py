"""Derivatives through the steps of `trust.Auto`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, scf

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from scfjax.trust.orbitals import Sites
from tests.molecules import coarse, molecule

NUMBERS = [field.name for field in dataclasses.fields(trust.Auto) if "range" in field.metadata]
# Settings under which each smooth constant has a say.
TIGHT = {"first_shift": 0.05, "first_radius": 0.3, "least_gap": 0.7, "largest_turn": 0.06}
CASES = {
    "degenerate Kohn-Sham": (
        lambda: coarse(dft.RKS(molecule("N 0 0 0; N 0 0 1.3"), xc="pbe")),
        False,
    ),
    "off a saddle point": (lambda: scf.UHF(molecule("N 0 0 0; N 0 0 2")), True),
    "shared orbitals": (lambda: scf.ROHF(molecule(charge=1, spin=1, symmetry=True)), False),
}


@pytest.mark.parametrize(
    ("make", "check"),
    [
        pytest.param(*case, id=name, marks=pytest.mark.slow if i else pytest.mark.thorough)
        for i, (name, case) in enumerate(CASES.items())
    ],
)
def test_the_gradient_by_each_constant_against_finite_differences(make, check):
    problem, solver = scfjax_pyscf.problem(make()), trust.Auto(check, 12, response=None, **TIGHT)

    @jax.jit
    @jax.value_and_grad
    def progress(solver):
        options = {"max_steps": 60 if check else 8, "throw": False, "adjoint": scfjax.Unrolled()}
        sol = trust.minimise(problem, solver, **options)
        # The floor keeps the rounding of a tiny residual out of the differences.
        return jnp.log(sol.history["residual_norm"][1:7] + 1e-4).sum() + sol.energy

    gradient, step = progress(solver)[1], 1e-6
    for name in NUMBERS:
        ahead, behind = (
            progress(eqx.tree_at(lambda s, n=name: getattr(s, n), solver, replace_fn=change))[0]
            for change in (lambda x: np.asarray(x + step), lambda x: np.asarray(x - step))
        )
        expected = float(ahead - behind) / (2 * step)
        assert getattr(gradient, name) == pytest.approx(expected, rel=1e-3, abs=1e-4), name
    assert np.count_nonzero(np.abs(jax.tree.leaves(gradient)) > 1e-3) >= 4


def dimers(a):
    """A Hubbard chain, whose solve leaves a saddle point and is then overtaken by another start."""
    bonds = np.diag([1, 0.3, 1, 0.3, 1], 1) + 0.3 * np.eye(6, k=2)
    hopping = np.diag(np.linspace(0, 0.1, 6)) - 0.1 * (bonds + bonds.T)

    def energy(d):
        return jnp.vdot(hopping, d[0] + d[1]) + (0.8 + a) * jnp.diag(d[0]) @ jnp.diag(d[1])

    return trust.Problem(np.eye(6) + a * (np.eye(6, k=1) + np.eye(6, k=-1)), (3, 3), energy)


@pytest.mark.slow
def test_the_way_off_a_saddle_point_and_to_another_start():
    @jax.jit
    @jax.value_and_grad
    def path(a, weights):
        options = {"max_steps": 24, "throw": False, "adjoint": scfjax.Unrolled()}
        sol = trust.minimise(dimers(a), trust.Auto(history=8), **options)
        return weights @ sol.history["energy"][1:]

    steps, h = np.eye(23), 1e-6
    energies, slopes = np.transpose([path(0.0, step) for step in steps])
    expected = [(path(h, step)[0] - path(-h, step)[0]) / (2 * h) for step in steps]
    np.testing.assert_allclose(slopes, expected, rtol=1e-5, atol=1e-6)
    # It stands still during the stability analysis, and again while the candidate is behind.
    pauses = np.diff(energies) == 0
    assert np.sum(pauses[:-1] & (np.diff(energies)[1:] < -1e-4)) >= 2


def test_a_step_on_the_boundary_has_just_the_radius():
    """Or the solve would jump with its inputs, and its derivative would miss the trend."""
    problem = dimers(0.1).traceable()

    @jax.jit
    def length(radius):
        solver = trust.Auto(False, 4, first_radius=radius)
        state = solver.init(problem, np.stack([np.diag([1.0, 1, 1, 0, 0, 0])] * 2))
        state = jax.lax.fori_loop(0, 2, lambda _, state: solver.step(problem, state), state)
        return state.memory.phases.descent.length

    for radius in (0.01, 0.0101, 0.02):
        assert length(radius) == pytest.approx(radius, rel=1e-10)


def test_the_sites_follow_an_overlap_whose_eigenvalues_are_degenerate():
    change = np.random.default_rng(0).normal(size=(5, 5))

    @jax.jit
    def functions(a):
        overlap = np.diag([1.0, 1, 1, 2, 2]) + a * (change + change.T)
        frame = trust.Problem(overlap, 2, jnp.sum, span=np.eye(5)[:, :4]).frame()
        return Sites.of(frame, jnp.arange(5)).functions

    expected = (functions(1e-5) - functions(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacrev(functions)(0.0), expected, atol=1e-7)


@pytest.mark.parametrize("setting", [{"first_radius": 0}, {"shift_decay": 1.5}, {"good_ratio": -1}])
def test_a_constant_out_of_range_is_refused(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        trust.Auto(**setting)
