"""Traced positions of the nuclei."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, scf

from scfjax import trust, xc
from scfjax.interop import pyscf as scfjax_pyscf
from scfjax.interop.pyscf.energies.integrals import Exchange
from scfjax.interop.pyscf.mean_field.copies import Movable
from scfjax.interop.pyscf.nuclei import two_electron
from tests.interop.test_pyscf_traced import QUICK, cell, pbc_scf, pbe0, pyscf_build
from tests.molecules import coarse, molecule

thorough, slow = pytest.mark.thorough, pytest.mark.slow
WATER, CATION = molecule(), molecule(charge=1, spin=1)
HYDRIDE = molecule("Na 0 0 0; H 0 0 1.9", "lanl2dz", ecp={"Na": "lanl2dz"})


def stratmann(mol):
    mf = coarse(dft.RKS(mol, xc="lda,vwn"))
    mf.grids.becke_scheme = dft.gen_grid.stratmann
    return mf


KINDS = {
    "RHF": (scf.RHF, WATER, {}),
    "B3LYP": (lambda mol: coarse(dft.RKS(mol, xc="b3lyp")), WATER, {}),
    "UHF beyond the limit": (scf.UHF, CATION, {"integral_memory": 0}),
    "ROHF": (scf.ROHF, CATION, {}),
    "fitted RHF": (lambda mol: scf.RHF(mol).density_fit(), WATER, {}),
    "ECP": (scf.RHF, HYDRIDE, {}),
    "X2C": (lambda mol: scf.RHF(mol).x2c(), WATER, {}),
    "Stratmann's cells": (stratmann, WATER, {}),
    "open meta-GGA": (lambda mol: coarse(dft.UKS(mol, xc="tpss")), CATION, {}),
    "fitted CAM-B3LYP": (lambda mol: coarse(dft.UKS(mol, xc="camb3lyp")).density_fit(), CATION, {}),
    "own hybrid beyond the limit": (
        lambda mol: coarse(dft.RKS(mol, xc="pbe0")),
        WATER,
        {"xc": xc.Hybrid(pbe0, 0.25), "integral_memory": 0},
    ),
    "solvent": (lambda mol: scf.RHF(mol).PCM(), molecule("F 0 0 0; H 0 0 0.9"), {}),
}


def kinds(others=slow, **marks):
    return [
        pytest.param(*kind, id=name, marks=marks.get(name, others)) for name, kind in KINDS.items()
    ]


def at(mol, x):
    return mol.set_geom_(np.asarray(x), unit="bohr", inplace=False)


def distorted(mol, seed=0):
    return mol.atom_coords() + 0.05 * np.random.default_rng(seed).normal(size=(mol.natm, 3))


def converged(make, mol, x):
    return make(at(mol, x)).run(conv_tol=1e-13, conv_tol_grad=1e-9, max_cycle=200)


def pyscf_gradient(make, mol, x):
    gradient = converged(make, mol, x).nuc_grad_method()
    gradient.grid_response = True
    return gradient.kernel()


def along(function, x, direction, step=2e-3):
    def secant(h):
        return (np.array(function(x + h * direction)) - function(x - h * direction)) / (2 * h)

    return (4 * secant(step) - secant(2 * step)) / 3


def solver_of(mf, **options):
    def solve(x):
        return trust.minimise(scfjax_pyscf.problem(mf, positions=x, **options), QUICK, tol=1e-9)

    return solve


@pytest.mark.parametrize(("make", "mol", "options"), kinds(thorough, B3LYP=(), ECP=()))
def test_a_build_and_its_slope_along_a_move_are_pyscfs(make, mol, options):
    x, move = distorted(mol), distorted(mol, 1) - distorted(mol, 2)
    density = np.asarray(scfjax_pyscf.problem(make(mol), integral_memory=0).guess)

    def build(x):
        return scfjax_pyscf.problem(make(mol), positions=x, **options).energy.evaluate(density)

    def peer(x):
        return np.append(*pyscf_build(make(at(mol, x)), density))

    value, slope = jax.jit(lambda: jax.jvp(build, (x,), (move,)))()
    np.testing.assert_allclose(np.append(*value), peer(x), atol=1e-8, rtol=0)
    np.testing.assert_allclose(np.append(*slope), along(peer, x, move), atol=1e-7, rtol=0)


@pytest.mark.parametrize(("make", "mol", "options"), kinds(B3LYP=thorough))
def test_energies_and_gradients_over_geometries_are_pyscfs(make, mol, options):
    solve, geometries = (
        solver_of(make(mol), **options),
        np.array([distorted(mol, i) for i in (0, 1)]),
    )
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda x: solve(x).energy)))(geometries)
    for x, energy, gradient in zip(geometries, *found, strict=True):
        assert energy == pytest.approx(converged(make, mol, x).e_tot, abs=1e-8)
        np.testing.assert_allclose(gradient, pyscf_gradient(make, mol, x), atol=1e-7, rtol=0)


@pytest.mark.parametrize(("make", "mol", "options"), kinds(RHF=thorough))
def test_the_hessian_is_the_slope_of_pyscfs_gradient(make, mol, options):
    solve, x = solver_of(make(mol), **options), distorted(mol)
    hessian = jax.jit(jax.hessian(lambda x: solve(x).energy))(x)
    move = np.random.default_rng(3).normal(size=x.shape) / 2
    expected = along(lambda y: pyscf_gradient(make, mol, y), x, move)
    np.testing.assert_allclose(np.tensordot(hessian, move), expected, atol=1e-5, rtol=0)
    if type(make(mol)) is scf.hf.RHF:
        analytic = converged(make, mol, x).Hessian().kernel().swapaxes(1, 2)
        np.testing.assert_allclose(hessian, analytic, atol=1e-5, rtol=0)


@slow
def test_on_a_fine_grid_the_hessian_is_pyscfs_own_which_leaves_the_grids_response_out():
    def make(mol):
        mf = dft.RKS(mol, xc="b3lyp")
        mf.grids.atom_grid, mf.grids.prune = (120, 974), None
        return mf

    solve, x = solver_of(make(WATER)), distorted(WATER)
    analytic = converged(make, WATER, x).Hessian().kernel().swapaxes(1, 2)
    hessian = jax.jit(jax.hessian(lambda x: solve(x).energy))(x)
    np.testing.assert_allclose(hessian, analytic, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("name", "order"),
    [pytest.param("RHF", 1, marks=slow)]
    + [pytest.param(name, 2, marks=slow) for name in ("RHF", "open meta-GGA")],
)
def test_derivatives_of_the_dipole(name, order):
    (make, mol, _), move = KINDS[name], distorted(WATER, 1) - distorted(WATER, 2)
    solve, x = solver_of(make(mol)), distorted(mol)

    def slopes(x):
        return jax.jacrev(lambda x: scfjax_pyscf.dipole(mol, solve(x).value, x))(x)

    def peer(x):
        return converged(make, mol, x).dip_moment(unit="au", verbose=0)

    if order == 1:
        found, expected = jax.jit(slopes)(x), along(peer, x, move, 0.02)
    else:
        found = jax.jit(lambda: jax.jvp(slopes, (x,), (move,))[1])()
        expected = (peer(x + move / 20) - 2 * peer(x) + peer(x - move / 20)) * 400
    np.testing.assert_allclose(np.tensordot(found, move), expected, atol=3e-6, rtol=0)


def test_second_derivatives_of_the_matrices_in_every_mode():
    x, weights = distorted(WATER), np.random.default_rng(0).normal(size=(WATER.nao,) * 2)

    def total(x):
        problem = scfjax_pyscf.problem(scf.RHF(WATER), positions=x)
        position = scfjax_pyscf.dipole_integrals(WATER, x)[1]
        return problem.energy.evaluate(weights[None] + weights.T)[0] + jnp.sum(
            weights * (problem.overlap + position)
        )

    gradient, move = jax.jit(jax.grad(total)), distorted(WATER, 1) - x
    expected = along(gradient, x, move)
    for outer, inner in [(jax.jacfwd, jax.jacfwd), (jax.jacrev, jax.grad), (jax.jacfwd, jax.grad)]:
        hessian = jax.jit(outer(inner(total)))(x)
        np.testing.assert_allclose(np.tensordot(hessian, move), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("mol", [WATER, CATION], ids=["closed", "open"])
def test_large_and_small_molecules_get_the_same_derivatives(mol, monkeypatch):
    movable = Movable(two_electron.repulsion_only(scf.HF(mol), Exchange(0.33, 0.65, 0.19)))
    density = np.random.default_rng(0).normal(size=(1 + mol.spin, mol.nao, mol.nao))

    def derivatives():
        partials, x = two_electron.BareRepulsion(movable), distorted(mol)
        return np.append(partials.gradient(density, x), partials.jacobian(density, x))

    small = derivatives()
    monkeypatch.setattr(two_electron, "LARGEST", 0)
    np.testing.assert_allclose(derivatives(), small, atol=1e-8, rtol=0)


def test_plain_positions_need_no_x64_and_leave_the_object_alone():
    mf, x = scf.RHF(molecule(symmetry=True)), distorted(WATER)
    before = mf.mol.atom_coords()
    with jax.enable_x64(False):
        sol = trust.minimise(scfjax_pyscf.problem(mf, positions=x), QUICK)
        with pytest.raises(ValueError, match="needs float64"):
            jax.grad(lambda x: scfjax_pyscf.problem(mf, positions=x).overlap.sum())(x)
    assert sol.energy == pytest.approx(converged(scf.RHF, WATER, x).e_tot, abs=1e-9)
    np.testing.assert_array_equal(mf.mol.atom_coords(), before)


def test_the_same_settings_share_compiled_code_and_others_do_not():
    def structure(name="pbe", level=0, basis="sto-3g"):
        mf = dft.RKS(molecule(basis=basis), xc=name).PCM()
        mf.grids.level = level
        return jax.tree.structure(scfjax_pyscf.problem(mf, positions=distorted(WATER)))

    assert structure() == structure()
    assert structure() not in (structure("blyp"), structure(level=1), structure(basis="sto-6g"))


def with_own_core():
    mf = scf.RHF(WATER)
    mf.get_hcore = lambda *_: 2 * scf.hf.get_hcore(WATER)
    return mf


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (with_own_core, "its own get_hcore"),
        (lambda: scf.RHF(WATER).set(_eri=2 * WATER.intor("int2e", aosym="s8")), "_eri"),
        (lambda: scf.RHF(molecule(symmetry=True)).set(irrep_nelec={"B1": 2}), "irrep_nelec"),
        (lambda: pbc_scf.RHF(cell()), "periodic"),
    ],
)
def test_what_cannot_follow_the_nuclei_is_refused_by_name(make, cause):
    with pytest.raises(NotImplementedError, match=cause):
        scfjax_pyscf.problem(mf := make(), positions=mf.mol.atom_coords())


@pytest.mark.parametrize(
    ("positions", "cause"), [(np.zeros(9), r"must be \(3, 3\)"), (np.full((3, 3), np.nan), "NaN")]
)
def test_bad_positions(positions, cause):
    with pytest.raises(ValueError, match=cause):
        scfjax_pyscf.problem(scf.RHF(WATER), positions=positions)


def test_settings_that_pyscf_keeps_privately_tell_objects_apart():
    def fitted(name):
        return Movable(scf.RHF(WATER).density_fit(auxbasis=name))

    def defined(text):
        return Movable(dft.RKS(WATER).define_xc_(text, "LDA"))

    used = scf.RHF(WATER).density_fit(auxbasis="weigend").run()
    assert fitted("weigend") == Movable(used) != fitted("def2-universal-jkfit")
    assert defined("1.0*lda,") != defined("0.7*lda,")
    assert Movable(dft.RKS(WATER, xc="camb3lyp").set(omega=0.2)) != Movable(
        dft.RKS(WATER, xc="camb3lyp")
    )


def test_nuclei_in_one_place_and_a_repulsion_of_ones_own():
    mf, together = scf.RHF(WATER), np.zeros((3, 3))
    with pytest.raises(ValueError, match="in one place"):
        scfjax_pyscf.problem(mf, positions=together)
    batch = np.stack([together, WATER.atom_coords()])
    constants = jax.vmap(lambda x: scfjax_pyscf.problem(mf, positions=x).energy.constant)(batch)
    np.testing.assert_allclose(constants, [np.nan, WATER.energy_nuc()])
    (mol := WATER.copy()).enuc = 1.0
    with pytest.raises(NotImplementedError, match="enuc"):
        scfjax_pyscf.problem(scf.RHF(mol), positions=mol.atom_coords())
