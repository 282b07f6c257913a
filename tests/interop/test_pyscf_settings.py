"""`problem(mf)` builds what `mf` says: its state, its basis and its grid."""

import jax
import numpy as np
import pytest
from pyscf import dft, scf

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from tests.molecules import coarse, molecule

thorough = pytest.mark.thorough


def without_dependence(mf, threshold):
    return scf.addons.remove_linear_dep_(mf, threshold, force_pivoted_cholesky=True)


def energy_of_the_guess(problem):
    return jax.jit(lambda p: p.energy.evaluate(p.guess)[0])(problem)


@thorough
def test_a_converged_state_is_kept():
    mol = molecule("He 0 0 0; He 0 0 4", charge=1, spin=1)
    for full in (0, 2):  # the first function of the atom that has both its electrons
        start = np.zeros((2, 4, 4))
        start[0, [0, 2], [0, 2]] = start[1, full, full] = 1
        mf = scf.UHF(mol).run(start, conv_tol=1e-12)
        for where in ({}, {"positions": mol.atom_coords()}):
            sol = trust.minimise(scfjax_pyscf.problem(mf, **where))
            np.testing.assert_allclose(sol.value, mf.make_rdm1(), atol=1e-5)


@thorough
def test_remove_linear_dep_chooses_the_basis():
    # PySCF's DIIS stalls here, since its error vector reaches beyond the functions that are kept.
    peer = without_dependence(scf.RHF(molecule()), 0.1).run(conv_tol=1e-11, diis=None, max_cycle=99)
    assert peer.mo_coeff.shape[1] < 13 and peer.e_tot > scf.RHF(molecule()).kernel() + 1e-3
    for where in ({}, {"positions": peer.mol.atom_coords()}):
        problem = scfjax_pyscf.problem(without_dependence(scf.RHF(molecule()), 0.1), **where)
        assert trust.minimise(problem).energy == pytest.approx(peer.e_tot, abs=1e-8)
    mf = without_dependence(scf.RHF(molecule()), 0.1)
    assert scfjax_pyscf.solve(mf).energy == pytest.approx(peer.e_tot, abs=1e-8)


def test_remove_linear_dep_acts_within_each_irrep():
    mf = without_dependence(scf.RHF(molecule(symmetry=True)), 0.1)
    levels, _ = mf.eig(mf.get_hcore(), mf.get_ovlp())
    basis = scfjax_pyscf.problem(mf).frame().basis
    assert len(levels) < 13
    np.testing.assert_allclose(
        np.linalg.eigvalsh(basis.T @ mf.get_hcore() @ basis), np.sort(levels)
    )


def test_a_cutoff_of_the_basis_on_the_grid_is_applied_or_refused():
    def make(cutoff):
        mf = coarse(dft.RKS(molecule()))
        mf.grids.cutoff = cutoff
        return mf

    problem = scfjax_pyscf.problem(make(1e-3))
    expected, unscreened = (make(c).energy_tot(2 * problem.guess[0]) for c in (1e-3, 1e-15))
    assert abs(expected - unscreened) > 1e-8
    assert energy_of_the_guess(problem) == pytest.approx(expected, abs=1e-10)
    for other in ({"xc": "pbe"}, {"positions": molecule().atom_coords()}):
        with pytest.raises(NotImplementedError, match="grids.cutoff"):
            scfjax_pyscf.problem(make(1e-3), **other)


@thorough
@pytest.mark.parametrize(("kind", "spin"), [(dft.RKS, 0), (dft.UKS, 2)])
def test_a_moving_grid_drops_the_points_with_little_charge(kind, spin):
    def make(mol, cutoff):
        return coarse(kind(mol)).set(small_rho_cutoff=cutoff)

    mol = molecule(spin=spin)
    there = mol.set_geom_(1.05 * mol.atom_coords(), unit="bohr", inplace=False)
    problem = scfjax_pyscf.problem(make(mol, 0.1), positions=there.atom_coords())
    density = make(there, 0).get_init_guess()
    expected, unpruned = (make(there, cutoff).energy_tot(density) for cutoff in (0.1, 0))
    assert abs(expected - unpruned) > 1e-5
    ours = np.reshape(density if spin else density / 2, problem.guess.shape)
    assert problem.energy.evaluate(ours)[0] == pytest.approx(expected, abs=1e-9)


@thorough
def test_a_basis_too_dependent_to_converge_is_named_with_advice_that_works():
    mol = molecule("Ne 0 0 0; Ne 0 0 0.001", "unc-ccpvdz")
    with pytest.raises(scfjax.ConvergenceError, match="dependent basis.*remove_linear_dep_"):
        scfjax_pyscf.solve(scf.RHF(mol))
    mf, peer = (without_dependence(scf.RHF(mol), 1e-4) for _ in range(2))
    sol = scfjax_pyscf.solve(mf)
    assert sol.stable and sol.energy == pytest.approx(peer.kernel(mf.make_rdm1()), abs=1e-6)
