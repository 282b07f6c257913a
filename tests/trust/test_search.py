import jax
import numpy as np
import pytest
from pyscf import scf

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from tests.molecules import CASES, mean_field, molecule


def chain(count, spacing=2.2):
    atom = [("H", (0, 0, spacing * i)) for i in range(count)]
    return scf.UHF(molecule(atom, "sto-3g"))


def spins_up(pattern):
    up = np.array(pattern, float)
    return np.array([np.diag(up), np.diag(1 - up)])


def test_from_a_domain_wall_to_the_antiferromagnet():
    mf, wall = chain(6), spins_up([1, 0, 0, 1, 1, 0])
    stuck = chain(6).run(wall, conv_tol=1e-11)
    start, wanted = stuck.make_rdm1(), chain(6).run(spins_up([1, 0] * 3))
    sol = scfjax_pyscf.solve(mf, trust.Search(budget=300), start)
    assert sol.stable and mf.e_tot == pytest.approx(wanted.e_tot, abs=1e-8)
    assert sol.stats["num_evals"] <= 300

    energies = [minimum.energy for minimum in sol.minima]
    assert energies[0] == sol.energy and np.all(np.diff(energies) > 0)
    assert np.min(np.abs(np.array(energies) - stuck.e_tot)) < 1e-8
    for minimum in sol.minima:
        peer = chain(6).run(np.array(minimum.value))
        assert peer.stability(return_status=True)[2]
        assert minimum.energy == pytest.approx(peer.e_tot, abs=1e-7)
        assert minimum.spin_square == pytest.approx(peer.spin_square()[0], abs=1e-3)


@pytest.mark.slow
def test_it_is_seeded_and_can_be_traced_stored_and_resumed(tmp_path):
    problem = scfjax_pyscf.problem(chain(6))

    def search(seed, **options):
        return trust.minimise(problem, trust.Search(200, seed), **options)

    whole, batch = search(1), jax.vmap(search)(np.arange(2))
    same = scfjax_pyscf.solve(chain(6), trust.Search(200, 1), tol=1e-6)
    np.testing.assert_array_equal(whole.history["energy"], same.history["energy"])
    np.testing.assert_array_equal(whole.history["energy"], search(1).history["energy"])
    assert not np.array_equal(whole.history["energy"], search(0).history["energy"], equal_nan=True)
    np.testing.assert_allclose(batch.minima[0].energy, whole.energy, atol=1e-8)

    part = search(1, max_steps=70, throw=False)
    assert not part.converged and not part.stable
    scfjax.save(tmp_path / "part.npz", part)
    rest = search(1, resume=scfjax.load(tmp_path / "part.npz"))
    assert rest.stats["num_evals"] == whole.stats["num_evals"]
    with pytest.raises(scfjax.ConvergenceError):
        trust.minimise(problem, trust.Search(budget=3))


@pytest.mark.thorough
@pytest.mark.parametrize(("length", "stable"), [(0.75, True), (2.0, False)])
def test_a_restricted_minimum_is_tested_against_unrestricted_orbitals(length, stable):
    mf = scf.RHF(molecule(f"H 0 0 0; H 0 0 {length}"))
    with jax.enable_x64(stable):
        sol = scfjax_pyscf.solve(mf, trust.Search())
    assert sol.stable and sol.stable_to_unrestricted is stable
    followed = scfjax_pyscf.unrestricted(mf)
    assert (scfjax_pyscf.solve(followed).energy > mf.e_tot - 1e-8) == stable
    assert followed.stability(return_status=True)[2] and mf.mo_coeff.ndim == 2


@pytest.mark.slow
def test_a_singlet_dimer_of_high_spin_atoms():
    mf = scf.UHF(molecule("Mn 0 0 0; Mn 0 0 4.5", "3-21g"))
    sol = scfjax_pyscf.solve(mf, trust.Search())
    atom = scfjax_pyscf.solve(scf.UHF(molecule("Mn", "3-21g", spin=5)))
    assert sol.minima[0].spin_square == pytest.approx(5, abs=0.05)
    assert sol.energy == pytest.approx(2 * float(atom.energy), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_lowest_known_energy_at_ten_times_the_cost(name):
    plain = scfjax_pyscf.solve(mean_field(name))
    sol = scfjax_pyscf.solve(mean_field(name), trust.Search())
    assert sol.stable and sol.stats["num_evals"] <= 10 * plain.stats["num_evals"]
    assert sol.energy < CASES[name]["lowest_known_energy"] + 2e-5


class InAField(scf.hf.RHF):
    def get_hcore(self, mol=None):
        return super().get_hcore(mol) + 0.01 * self.mol.intor("int1e_r")[2]


class WithOwnPotential(scf.hf.RHF):
    def get_veff(self, mol=None, dm=None, *args, **kwargs):
        coulomb, exchange = self.get_jk(mol, dm)
        return coulomb - exchange / 2


@pytest.mark.thorough
def test_own_methods_reach_the_unrestricted_copy_only_if_they_are_blind_to_spin():
    mol = molecule("H 0 0 0; H 0 0 2")
    mf = InAField(mol)
    assert scfjax_pyscf.solve(mf, trust.Search()).stable_to_unrestricted is False
    plain = scf.UHF(mol).set(get_hcore=mf.get_hcore)
    followed = scfjax_pyscf.solve(scfjax_pyscf.unrestricted(mf))
    assert followed.energy == pytest.approx(float(scfjax_pyscf.solve(plain).energy), abs=1e-8)

    mf = WithOwnPotential(mol)
    assert scfjax_pyscf.solve(mf, trust.Search()).stable_to_unrestricted is None
    with pytest.raises(NotImplementedError, match="get_veff"):
        scfjax_pyscf.unrestricted(mf)
