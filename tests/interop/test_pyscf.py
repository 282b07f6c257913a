import jax
import numpy as np
import pytest
from pyscf import dft, mp, scf

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from tests.molecules import coarse, molecule

CASES = {
    "fitted UHF": lambda: scf.UHF(molecule(charge=1, spin=1)).density_fit(),
    "ROHF": lambda: scf.ROHF(molecule(charge=1, spin=1)),
    "range-separated RKS": lambda: coarse(dft.RKS(molecule(), xc="camb3lyp")),
    "fitted RKS": lambda: coarse(dft.RKS(molecule(), xc="tpss")).density_fit(),
    "ROKS": lambda: coarse(dft.ROKS(molecule(charge=1, spin=1), xc="pbe")),
    "ECP": lambda: scf.RHF(molecule("Na 0 0 0; H 0 0 1.9", "lanl2dz", ecp={"Na": "lanl2dz"})),
    "empty spin channel": lambda: scf.UHF(molecule("H 0 0 0", "cc-pvdz", spin=1)),
    "no virtual orbitals": lambda: scf.RHF(molecule("He 0 0 0", "sto-3g")),
    "dependent basis": lambda: scf.RHF(molecule("He 0 0 0; ghost-He 0 0 0.0005", "aug-cc-pvdz")),
}


@pytest.mark.thorough
@pytest.mark.parametrize("make", CASES.values(), ids=CASES)
def test_the_energy_and_the_orbitals_are_pyscfs(make):
    mf, peer = make(), make().run(conv_tol=1e-11)
    sol = scfjax_pyscf.solve(mf, tol=1e-7)
    assert mf.converged and sol.stable and sol.aufbau
    assert mf.e_tot == pytest.approx(peer.e_tot, abs=1e-8)
    np.testing.assert_array_equal(mf.mo_occ, peer.mo_occ)
    np.testing.assert_allclose(mf.make_rdm1(), peer.make_rdm1(), atol=2e-3)
    np.testing.assert_allclose(mf.mo_energy, peer.mo_energy, atol=1e-4)


@pytest.mark.thorough
def test_gradients_and_mp2_run_afterwards_with_x64_off():
    mf, peer = scf.RHF(molecule()), scf.RHF(molecule()).run(conv_tol=1e-12)
    mf.conv_tol_grad = 1e-8
    with jax.enable_x64(False):
        sol = scfjax_pyscf.solve(mf)
    assert sol.residual_norm < 1e-8
    np.testing.assert_allclose(mf.Gradients().kernel(), peer.Gradients().kernel(), atol=1e-6)
    assert mp.MP2(mf).run().e_corr == pytest.approx(mp.MP2(peer).run().e_corr, abs=1e-8)

    again = scfjax_pyscf.solve(mf, dm0=mf.make_rdm1(), tol=1e-6, integral_memory=0)
    assert again.stats["num_evals"] - again.stats["num_responses"] == 1
    assert again.energy == pytest.approx(peer.e_tot, abs=1e-10)


@pytest.mark.thorough
def test_every_build_is_counted_and_a_failure_is_marked():
    mf, calls = scf.RHF(molecule()), []
    original = mf.get_jk
    mf.get_jk = lambda *args, **kwargs: calls.append(1) or original(*args, **kwargs)
    assert scfjax_pyscf.solve(mf).stats["num_evals"] == len(calls)
    with pytest.raises(scfjax.ConvergenceError, match="max_steps"):
        scfjax_pyscf.solve(mf, dm0=mf.get_init_guess(), max_steps=3)
    assert not mf.converged and np.isfinite(mf.e_tot)
    calls.clear()
    traced = jax.jit(lambda: trust.minimise(scfjax_pyscf.problem(mf)))()
    assert traced.stable and traced.stats["num_evals"] == len(calls)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: scf.GHF(molecule()), "GHF"),
        (lambda: scf.RHF(molecule()).newton(), "newton"),
        (lambda: scf.addons.smearing(scf.RHF(molecule()), 0.1, "gauss"), "gauss smearing"),
        (lambda: scf.addons.frac_occ(scf.RHF(molecule())), "get_occ"),
        (lambda: scf.addons.smearing(scf.RHF(molecule()), 0.1, mu0=0.0), "mu0"),
    ],
)
def test_what_it_cannot_handle_is_refused_by_name(make, cause):
    with pytest.raises(NotImplementedError, match=cause):
        scfjax_pyscf.solve(make())
