"""The learned model of the response: near the true one, it saves builds and changes no answer."""

import equinox as eqx
import jax
import numpy as np
import pytest
from pyscf import dft, scf
from scipy.spatial.transform import Rotation

import scfjax
from scfjax import trust, xc
from scfjax.core.algebra import tree
from scfjax.interop import pyscf as scfjax_pyscf
from tests.molecules import coarse, molecule, ordinary

BROMIDE = "H 0 0 0; Br 0.3 0.5 1.29"
modelled = eqx.filter_jit(trust.CoarseResponse().predict)


def polarisation(mf):
    """δD in a field along the bond, without any response."""
    filled, empty = mf.mo_coeff[:, mf.mo_occ > 0], mf.mo_coeff[:, mf.mo_occ == 0]
    gaps = mf.mo_energy[mf.mo_occ == 0, None] - mf.mo_energy[mf.mo_occ > 0]
    field = np.tensordot(np.diff(mf.mol.atom_coords(), axis=0)[0], mf.mol.intor("int1e_r"), 1)
    half = empty @ (empty.T @ field @ filled / gaps) @ filled.T
    return half + half.T, lambda fock: empty.T @ fock @ filled / np.sqrt(gaps)


@pytest.mark.parametrize("functional", [None, "lda,vwn", "wb97x"])
def test_it_has_most_of_pyscfs_response_and_turns_with_the_molecule(functional):
    def solved(mol):
        return (scf.RHF(mol) if functional is None else coarse(dft.RKS(mol, xc=functional))).run()

    def curvature(mf):
        change, scaled = polarisation(mf)
        model = modelled(scfjax_pyscf.problem(mf, integral_memory=0), change[None])[0]
        exact = mf.gen_response(hermi=1)(2 * change)
        assert np.linalg.norm(scaled(model - exact)) < 0.35 * np.linalg.norm(scaled(exact))
        return np.vdot(model, change)

    mol = molecule(BROMIDE, "def2-svp")
    turned = Rotation.from_rotvec([0.4, -1.1, 0.7]).apply(mol.atom_coords()) + 3
    other = mol.set_geom_(turned, unit="bohr", inplace=False)
    tolerance = 1e-6 if functional is None else 3e-3  # the grid does not turn
    assert curvature(solved(other)) == pytest.approx(curvature(solved(mol)), rel=tolerance)


def test_it_follows_the_functional_and_is_left_out_where_it_would_not_hold():
    mf = coarse(dft.RKS(molecule(basis="sto-3g")))
    hybrid = scfjax_pyscf.problem(mf, xc=xc.Hybrid(xc.pbe, 0.25))
    assert hybrid.coarse.exchange == 0.25 and hybrid.with_functional(xc.pbe).coarse.exchange == 0
    own = scf.RHF(mf.mol)
    own.get_veff = lambda *args, **_: scf.RHF(mf.mol).get_veff(*args[:2]) / 2
    assert scfjax_pyscf.problem(own).coarse is None


@pytest.mark.parametrize(("kind", "spin"), [(scf.UHF, 2), (scf.RHF, 0)])
def test_transition_metals_go_without_it_and_still_stack_with_others(kind, spin):
    mols = molecule("Ti 0 0 0", "sto-3g", spin=spin), molecule(basis="sto-3g")
    metal, water = (scfjax_pyscf.problem(kind(mol)) for mol in mols)
    assert metal.coarse is None
    with pytest.raises(ValueError, match="no `coarse` integrals"):
        trust.CoarseResponse().predict(metal, metal.guess)
    both = scfjax.stack([metal, water])  # the metal has the larger basis
    changes = eqx.filter_vmap(modelled)(both, both.guess)
    assert not changes[0].any()
    np.testing.assert_allclose(changes[1, :, :7, :7], modelled(water, water.guess), atol=1e-10)


def test_a_solver_that_was_stored_without_it_opens(tmp_path, monkeypatch):
    old = {k: v for k, v in vars(trust.Auto(first_radius=0.3)).items() if eqx.is_array(v)}
    monkeypatch.setattr("scfjax.core.storage.checkpoint.VERSION", 2)
    scfjax.save(tmp_path / "old.npz", old)
    monkeypatch.undo()
    loaded = scfjax.load(tmp_path / "old.npz", like=trust.Auto())
    assert loaded.first_radius == 0.3 and eqx.tree_equal(loaded.response, trust.CoarseResponse())


@pytest.mark.slow
def test_it_saves_three_builds_in_ten_and_a_wrong_one_changes_no_answer():
    mfs = [ordinary(name, "6-311g") for name in ("N2O", "C2H2", "HOCl")]
    wrong = trust.CoarseResponse(coulomb=0.0, far_exchange=2.0)
    responses = {"none": None, "learned": trust.CoarseResponse(), "wrong": wrong}
    results = scfjax.study(
        lambda problem, response: trust.minimise(problem, trust.Auto(False, response=response)),
        [scfjax_pyscf.problem(mf) for mf in mfs],
        {"response": responses},
    )
    exact = np.array([[mf.run(conv_tol=1e-12).e_tot] * 3 for mf in mfs])
    np.testing.assert_allclose(results["energy"], exact, atol=1e-9, rtol=0)
    without, learned, _ = results["num_evals"].sum(0)
    assert learned <= 0.7 * without


@pytest.mark.slow
def test_it_improves_a_guess_and_leaves_a_state_alone():
    problem, solver = scfjax_pyscf.problem(mf := scf.RHF(molecule())), trust.Auto(False)
    nearby = scf.RHF(molecule("O 0 0 0.1; H 0 0.79 -0.47; H 0 -0.76 -0.5")).run().make_rdm1() / 2

    def first_densities(start):
        states = [solver.init(problem, start)] * 2
        problems = problem, tree.replace(problem, coarse=None)
        return [solver.step(*each).arguments[0][0] for each in zip(problems, states, strict=True)]

    np.testing.assert_allclose(*first_densities(nearby), atol=1e-12)
    learned, plain = (np.linalg.norm(d - mf.run().make_rdm1() / 2) for d in first_densities(None))
    assert learned < plain / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [scf.RHF, lambda mol: coarse(dft.RKS(mol, xc="pbe"))], ids=["HF", "PBE"]
)
def test_unrolled_derivatives_at_degenerate_levels_are_those_of_finite_differences(kind):
    problem = scfjax_pyscf.problem(kind(molecule("N 0 0 0; N 0 0 1.3")))

    @jax.jit
    @jax.value_and_grad
    def progress(x):
        response = trust.CoarseResponse(coulomb=x[0], charge_contact=x[1], far_spread=x[2])
        solver = trust.Auto(False, history=6, response=response, guess_shift=x[3])
        options = {"max_steps": 4, "throw": False, "adjoint": scfjax.Unrolled()}
        return jax.numpy.log(
            trust.minimise(problem, solver, **options).history["residual_norm"][-1]
        )

    x = np.array([0.9, 0.5, 1.5, 0.5])
    # Rounding moves the logarithm of so small a residual by 2e-7, too much for a shorter step.
    differences = [(progress(x + h)[0] - progress(x - h)[0]) / 4e-3 for h in 2e-3 * np.eye(4)]
    np.testing.assert_allclose(progress(x)[1], differences, rtol=1e-3, atol=1e-4)
