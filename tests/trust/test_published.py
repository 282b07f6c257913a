"""The published methods."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from tests.molecules import PAPER, mean_field, ordinary
from tests.systems import difference


@functools.cache
def water():
    mf = ordinary("H2O", "sto-3g").run(conv_tol=1e-12)
    mf.init_guess, mf.mo_coeff = "1e", None
    return scfjax_pyscf.problem(mf), mf.e_tot


@pytest.mark.parametrize(
    "solver",
    [
        trust.FixedPoint(level_shift=0.3),
        trust.DIIS(),
        trust.ODA(),
        trust.TRRH(),
        trust.FixedPoint(accelerator=trust.ADIIS()),
        trust.ODDGTR(spectral=True, damping="hartree-fock"),
        trust.ODDGTR(accelerator=trust.Pulay()),
        trust.ODDGTR(accelerator=trust.Pulay(), patience=3),
    ],
)
def test_every_method_finds_water(solver):
    problem, energy = water()
    sol = trust.minimise(problem, solver, tol=1e-8)
    assert sol.energy == pytest.approx(energy, abs=1e-10) and sol.aufbau and sol.stable is None
    if isinstance(getattr(solver, "accelerator", None), trust.Pulay | trust.ADIIS):
        assert sol.stats["num_evals"] < 20  # unaccelerated, over 20


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (not n.startswith("Cr"))) for n in PAPER]
)
def test_od_dgtr_descends_through_idempotent_iterates(name):
    problem, solver = scfjax_pyscf.problem(mean_field(name)), trust.ODDGTR()
    problem, overlap = jax.device_put(problem), problem.overlap
    state, energies = solver.init(problem, tol=1e-5), []
    while state.status.running and state.status.counts["num_evals"] < 300:
        state = solver.step(problem, state)
        if state.status.metrics["accepted"]:
            d = np.asarray(state.density[0])
            np.testing.assert_allclose(d @ overlap @ d, d, atol=1e-10)
            assert np.trace(d @ overlap) == pytest.approx(problem.occupied[0])
            energies.append(float(state.point.energy))
    assert len(energies) > 8 and np.diff(energies).max() < 1e-14 * abs(energies[0])
    looped = trust.minimise(problem, solver, tol=1e-5, max_steps=6, throw=False).history
    np.testing.assert_allclose(looped["energy"][0], energies[0])


def test_the_two_forms_of_the_damping_agree_and_match_the_formula():
    problem = scfjax_pyscf.problem(mean_field("CrC"))
    shifts = []
    for form in ("general", "hartree-fock"):
        solver = trust.ODDGTR(damping=form)
        state = solver.step(problem, solver.init(problem))
        while state.status.metrics["accepted"]:
            before, state = state, solver.step(problem, state)
        shifts.append(float(state.memory.shift))
    change = before.arguments[0] - before.density
    response, metric = problem.energy.repulsion(change)[0], change[0] @ problem.overlap
    expected = 2 * np.vdot(response, change[0]) / (2 * np.trace(metric @ metric))
    np.testing.assert_allclose(shifts, expected, rtol=1e-8)


@given(st.integers(0, 1000), st.floats(0, 5))
def test_the_level_shifted_equations_solve_the_subproblem(seed, shift):
    """Theorem 1: the optimum is twice the sum of the lowest generalised eigenvalues."""
    rng = np.random.default_rng(seed)
    root, w, old = rng.normal(size=(3, 6, 6))
    overlap, w, old = root @ root.T + np.eye(6), w + w.T, (old + old.T) / 9
    frame = trust.Problem(overlap, 4, jnp.sum).frame()
    orthonormal_fock = (
        (frame.dual.T @ old @ frame.dual)[None],
        (frame.basis.T @ w @ frame.basis)[None],
    )
    d = frame.ao_density(frame.density(frame.aufbau(*orthonormal_fock, shift)))[0]
    shifted = w - shift * overlap @ old @ overlap
    assert np.vdot(shifted, d) == pytest.approx(scipy.linalg.eigvalsh(shifted, overlap)[:2].sum())


def test_trrh_keeps_the_overlap():
    problem, solver = water()[0], trust.TRRH()
    state = solver.step(problem, solver.init(problem))
    kept = np.linalg.norm(
        state.point.orbitals[0, :, :5].T @ state.request.orbitals[0, :, :5], axis=0
    )
    assert 0.98 <= kept.min() ** 2 < 0.985 and state.status.metrics["level_shift"] > 0


@pytest.mark.thorough
def test_any_energy_with_its_fock_matrix_or_without():
    """A Hubbard ring with a quartic term, whose strength the function closes over."""
    hopping = -np.roll(np.eye(6), 1, 0) - np.roll(np.eye(6), -1, 0) + np.diag(np.arange(6) / 4)

    def solve(u, **options):
        def energy(d):
            return 2 * jnp.vdot(hopping, d) + u * jnp.sum(jnp.diag(d) ** 4)

        return trust.minimise(trust.Problem(np.eye(6), 6, energy, **options), tol=1e-9)

    supplied = solve(3.0, fock=lambda d: hopping + 6 * jnp.diag(jnp.diag(d) ** 3))
    energy, slope = jax.jit(jax.value_and_grad(lambda u: solve(u).energy))(3.0)
    assert energy == pytest.approx(float(supplied.energy), abs=1e-12) and supplied.stable
    assert slope == pytest.approx(np.sum(np.diag(supplied.value) ** 4))


def test_unrolled_derivative_at_degenerate_orbitals():
    problem = scfjax_pyscf.problem(ordinary("N2", "sto-3g"))

    def progress(shift):
        options = {"max_steps": 5, "throw": False, "adjoint": scfjax.Unrolled()}
        return jnp.log(trust.minimise(problem, trust.FixedPoint(shift), **options).residual_norm)

    both = jax.jit(jax.value_and_grad(progress))
    assert both(0.3)[1] == pytest.approx(float(difference(lambda s: both(s)[0], 0.3)), rel=1e-5)


@pytest.mark.parametrize(
    ("overlap", "electrons", "cause"),
    [
        (np.eye(3), 8, "need 4 orbitals"),
        (np.ones((3, 3)), 4, "only 1 independent"),
        (np.eye(3), 3, "closed shell"),
        (np.eye(3), (2, -1), "whole number"),
        (np.eye(3), 2.5, "whole number"),
        (np.array([[1.0, 2], [2, 1]]), 2, "not positive semidefinite"),
        (np.array([[1.0, 0.5], [0, 1]]), 2, "not symmetric"),
        (np.ones((2, 3)), 2, "square"),
        (np.full((2, 2), np.nan), 2, "NaN"),
    ],
)
def test_impossible_problems_are_refused(overlap, electrons, cause):
    with pytest.raises(ValueError, match=cause):
        trust.Problem(overlap, electrons, jnp.sum)
