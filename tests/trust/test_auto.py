import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from pyscf import gto, scf

import scfjax
from scfjax import mixers, trust
from scfjax.interop import pyscf as scfjax_pyscf
from tests.molecules import (
    CASES,
    EVERYDAY,
    HARD,
    ORDINARY,
    PAPER,
    mean_field,
    molecule,
    ordinary,
    rhodium_complex,
)
from tests.published import hold


def solved(name):
    """Builds, and the energy above the lowest known, at a point that PySCF confirms."""
    mf = mean_field(name)
    sol = scfjax_pyscf.solve(mf, tol=1e-5)
    fds = mf.get_fock() @ mf.make_rdm1() @ mf.get_ovlp()
    assert np.linalg.norm(fds - fds.T) < 1e-5
    assert sol.stable and mf.stability(return_status=True)[2]
    assert np.nanmax(np.diff(sol.history["energy"])) < 1e-10
    return sol.stats["num_evals"], mf.e_tot - CASES[name]["lowest_known_energy"]


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["Cr2", "Cr2-distorted"])
def test_a_true_minimum_where_diis_ends_at_a_saddle(name):
    builds, excess = solved(name)
    assert excess < 1e-6 and builds < 250


@pytest.mark.slow
def test_all_ten_molecules_of_the_paper():
    builds, excess = np.transpose([solved(name) for name in PAPER])
    hold(builds.sum(), "trust_speed/hard", "`trust.Auto()`", "Builds")
    assert np.sum(excess < 1e-6) >= 9


@pytest.mark.slow
def test_the_rhodium_complex_from_the_core_guess():
    """The energy is that of PySCF's DIIS, at a point that its stability analysis confirms."""
    problem = scfjax_pyscf.problem(rhodium_complex())
    solvers = {"DIIS": trust.DIIS(), "OD-DGTR": trust.ODDGTR(), "Auto's builds": trust.Auto()}
    for heading, solver in solvers.items():
        sol = trust.minimise(problem, solver, tol=1e-5)
        assert sol.energy == pytest.approx(-5703.52147022, abs=1e-6)
        count = sol.stats["num_evals" if sol.stable else "num_iterations"]
        hold(count, "francisco_tables/counts", "Rh-complex", heading)
    assert sol.stable


@pytest.mark.slow
def test_the_distorted_rhodium_complex_where_the_papers_methods_fail():
    """It has many minima. The coarse response would lead to one that is 2.3 mHa higher."""
    mf = rhodium_complex(2)
    sol = scfjax_pyscf.solve(mf, tol=1e-5)
    assert sol.stable and np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ)) < 1e-4
    assert mf.energy_tot() < -5698.8798  # OD-DGTR stands at -5698.8693 after 1500 builds


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "Ni(CO)3")) for n in EVERYDAY]
)
def test_everyday_molecules(name):
    mf, case = mean_field(name), CASES[name]
    assert scfjax_pyscf.solve(mf).stable and mf.converged
    assert mf.e_tot == pytest.approx(
        case["lowest_known_energy"], abs=1e-5 if "xc" in case else 1e-6
    )
    assert mf.energy_tot() == pytest.approx(mf.e_tot, abs=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("name", HARD)
def test_the_lowest_known_state_of_hard_molecules(name):
    sol = scfjax_pyscf.solve(mean_field(name))
    assert sol.stable and sol.energy < HARD[name]["lowest_known_energy"] + 2e-5
    assert np.nanmax(np.diff(sol.history["energy"])) < 1e-10


@pytest.mark.thorough
def test_each_point_of_the_nitrogen_curve_is_on_the_broken_symmetry_branch():
    """PySCF follows that branch inwards from two opposed quartets."""
    quartet = scf.UHF(molecule("N", "cc-pvdz", spin=3)).run().make_rdm1()
    density = np.array([scipy.linalg.block_diag(*quartet), scipy.linalg.block_diag(*quartet[::-1])])
    for length in np.linspace(4, 1.2, 15):
        mol = molecule(f"N 0 0 0; N 0 0 {length}", "cc-pvdz")
        peer = scf.UHF(mol).run(density)
        density = peer.make_rdm1()
        assert scfjax_pyscf.solve(scf.UHF(mol)).energy == pytest.approx(peer.e_tot, abs=1e-6)


@pytest.mark.slow
def test_the_multistart_finds_the_configuration_that_the_plain_first_step_misses():
    mol = molecule("Fe 0 0 0; S 0 0 2.02", spin=4)
    peer = scf.UHF(mol).newton().run()
    sol = scfjax_pyscf.solve(scf.UHF(mol))
    assert sol.stable and sol.energy < peer.e_tot - 0.05
    assert np.nanmax(np.diff(sol.history["energy"])) < 1e-10


@pytest.mark.parametrize(
    ("atom", "basis", "spin", "peer"),
    [
        pytest.param(
            "Fe 0 0 0; Fe 0 0 2.02", "6-31g", 6, -2524.314412, marks=pytest.mark.thorough, id="Fe2"
        ),
        pytest.param(
            "Ni 0 0 0; O 0 0 1.63", "def2-svp", 2, -1581.357109, marks=pytest.mark.slow, id="NiO"
        ),
    ],
)
def test_the_multistart_escapes_the_spins_that_the_exchange_splitting_holds(
    atom, basis, spin, peer
):
    """`peer` is the energy of PySCF's Newton solver, restarted along each instability."""
    sol = scfjax_pyscf.solve(scf.UHF(molecule(atom, basis, spin=spin)))
    assert sol.stable and sol.energy < peer + 2e-5
    assert np.nanmax(np.diff(sol.history["energy"])) < 1e-10


@pytest.mark.thorough
@pytest.mark.parametrize("length", [1.85, 2.0, 2.1])
def test_the_multistart_opens_one_pair_within_an_atom_and_keeps_the_bond(length):
    """PySCF starts from σ² with one π electron of each spin. Opposed quartets lie higher."""
    atom = f"B 0 0 0; N 0 0 {length}"
    state = {"A1": (5, 5), "B1": (1, 0), "B2": (0, 1)}
    start = scf.UHF(molecule(atom, "cc-pvdz", symmetry="C2v")).run(irrep_nelec=state).make_rdm1()
    peer = scf.UHF(molecule(atom, "cc-pvdz")).newton()
    peer.kernel(dm0=start)
    peer.kernel(peer.stability()[0], peer.mo_occ)
    sol = scfjax_pyscf.solve(scf.UHF(peer.mol))
    assert sol.stable and sol.energy < peer.e_tot + 2e-5
    assert np.nanmax(np.diff(sol.history["energy"])) < 1e-10


@pytest.mark.thorough
def test_each_point_of_stretched_oxygen_has_its_open_shells_on_one_atom():
    """PySCF follows that branch inwards from a triplet atom and a closed-shell one."""
    triplet, singlet = (scf.RHF(molecule("O", "cc-pvdz", spin=s, symmetry="D2h")) for s in (2, 0))
    triplet.run(irrep_nelec={"B1u": (1, 1), "B2u": (1, 0), "B3u": (1, 0)})
    singlet.run(irrep_nelec={"B1u": 0, "B2u": 2, "B3u": 2})
    density = [scipy.linalg.block_diag(d, singlet.make_rdm1() / 2) for d in triplet.make_rdm1()]
    for length in np.linspace(2.6, 1.8, 9):
        mol = molecule(f"O 0 0 0; O 0 0 {length}", "cc-pvdz", spin=2)
        peer = scf.ROHF(mol).run(np.array(density))
        density = peer.make_rdm1()
        assert scfjax_pyscf.solve(scf.ROHF(mol)).energy == pytest.approx(peer.e_tot, abs=1e-6)


@pytest.mark.slow
def test_no_more_builds_than_diis_on_ordinary_molecules():
    ours = theirs = 0
    for name in ORDINARY:
        sol = scfjax_pyscf.solve(ordinary(name), trust.Auto(check_stability=False))
        peer = ordinary(name).run()
        assert sol.energy == pytest.approx(peer.e_tot, abs=1e-8) and sol.stable is None
        checked = scfjax_pyscf.solve(ordinary(name))
        if peer.stability(return_status=True)[2]:
            assert (
                checked.stats["num_evals"] - checked.stats["num_responses"]
                == sol.stats["num_evals"]
            )
        else:  # O2
            assert checked.energy < sol.energy - 1e-4
        ours, theirs = ours + sol.stats["num_evals"], theirs + peer.cycles + 1
    assert ours <= theirs
    hold(ours, "trust_speed/ordinary", "Twelve ordinary ones", "`trust.Auto`")


def hydrogen(length):
    return scf.UHF(gto.M(atom=f"H 0 0 0; H 0 0 {length}", basis="6-31g", verbose=0))


@pytest.mark.thorough
def test_a_curve_in_one_call_breaks_spin_symmetry_where_it_should():
    lengths = np.linspace(0.5, 4, 32)
    problems = [scfjax_pyscf.problem(hydrogen(length)) for length in lengths]
    curve = jax.vmap(trust.minimise)(scfjax.stack(problems))
    np.testing.assert_allclose(
        curve.energy, [trust.minimise(p).energy for p in problems], atol=1e-10
    )
    assert curve.stable.all()
    assert curve.energy[-1] == pytest.approx(2 * -0.498232911, abs=1e-4)  # two atoms


def test_the_eigenvalue_is_the_dense_hessians():
    from pyscf.soscf.newton_ah import gen_g_hop_rhf

    mf = mean_field("water")
    sol = scfjax_pyscf.solve(mf)
    gradient, product, _ = gen_g_hop_rhf(mf, mf.mo_coeff, mf.mo_occ)
    hessian = np.array([2 * product(unit) for unit in np.eye(gradient.size)])
    assert sol.lowest_eigenvalue == pytest.approx(np.linalg.eigvalsh(hessian)[0], rel=0.01)
    assert sol.gap == pytest.approx(mf.mo_energy[5] - mf.mo_energy[4]) and sol.aufbau


@pytest.mark.thorough
def test_polarisability_of_nitrogen_by_two_derivatives():
    mf = ordinary("N2")
    problem, dipoles = scfjax_pyscf.problem(mf), mf.mol.intor("int1e_r")

    def energy(field):
        core = problem.energy.core + jnp.tensordot(field, dipoles, 1)
        return trust.minimise(eqx.tree_at(lambda p: p.energy.core, problem, core), tol=1e-9).energy

    def theirs(field):
        peer = ordinary("N2")
        core = peer.get_hcore() + np.tensordot(field, dipoles, 1)
        peer.get_hcore = lambda *_: core
        return peer.run(conv_tol=1e-13).e_tot

    found = jax.jit(jax.hessian(energy))(jnp.zeros(3))
    finite = [(theirs(h) + theirs(-h) - 2 * theirs(0 * h)) / 1e-6 for h in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(found, np.diag(finite), rtol=1e-4, atol=1e-6)


@pytest.mark.thorough
def test_thermal_map_against_pyscf_smearing_and_its_derivative():
    mf = ordinary("N2", "sto-3g")
    problem = scfjax_pyscf.problem(mf)

    def solve(temperature):
        thermal = trust.ThermalMap(problem, temperature)
        density = scfjax.fixed_point(thermal, mixers.MSBB(), thermal.y0, tol=1e-10).value
        return problem.energy.evaluate(density[None])[0], thermal.free_energy(density)

    (energy, free), slope = jax.jit(jax.value_and_grad(solve, has_aux=True))(0.1)
    below, peer, above = (
        scf.addons.smearing(mf, t).run(conv_tol=1e-13) for t in (0.0999, 0.1, 0.1001)
    )
    np.testing.assert_allclose([energy, free], [peer.e_tot, peer.e_free], atol=1e-7)
    assert slope == pytest.approx((above.e_tot - below.e_tot) / 2e-4, rel=1e-3)
