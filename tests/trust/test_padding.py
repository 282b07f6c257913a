"""Different molecules in one batch: each gets what it gets alone, and what PySCF gets."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from pyscf import dft, scf

import scfjax
from scfjax import trust, xc
from scfjax.core.ensembles import sort_into_buckets
from scfjax.interop import pyscf as scfjax_pyscf
from tests.molecules import molecule, ordinary

WATER, LIH = molecule(basis="sto-3g"), molecule("Li 0 0 0; H 0 0 1.6", "6-31g")
HELIUM = molecule("He 0 0 0", "sto-3g")  # it has no angle
SADDLE = molecule("N 0 0 0; N 0 0 2", "sto-3g")  # where the descent ends at first
RADICAL = molecule("N 0 0 0; H 0 0.8 0.63; H 0 -0.8 0.63", "sto-3g", spin=1)
TRIPLET = molecule("C 0 0 0; H 0 1 0.4; H 0 -1 0.4", "6-31g", spin=-2)
CHAIN = molecule([("H", (0, 0, 2.2 * i + 0.1 * i * i)) for i in range(4)], "sto-3g")
DEPENDENT = molecule("H 0 0 0; H 0 0 0.74; ghost-H 0 0 1e-5", "6-31g")


def solve_together(problems, solver=None, **options):
    ensemble = scfjax.stack(problems)
    return ensemble, eqx.filter_jit(
        eqx.filter_vmap(lambda p: trust.minimise(p, solver, **options))
    )(ensemble)


def kohn_sham(mol, kind=dft.RKS, functional="pbe"):
    mf = kind(mol, xc=functional)
    mf.grids.level = 0
    return mf


def assert_as_alone(problems, solver=None, names=("energy",), slack=0):
    ensemble, together = solve_together(problems, solver)
    for i, problem in enumerate(problems):
        alone, real = trust.minimise(problem, solver), ensemble.masks()["basis"][i]
        for name in names:
            found, wanted = np.array(getattr(together, name)[i]), getattr(alone, name)
            inside = tuple(map(slice, np.shape(wanted)))
            atol = 1e-8 if "energy" in name else 1e-4
            np.testing.assert_allclose(found[inside], wanted, atol=atol, err_msg=f"{name} {i}")
            found[inside] = 0
            assert np.abs(found).max() < 1e-12
        assert real.sum() == len(problem.overlap)
        assert abs(int(together.stats["num_evals"][i] - alone.stats["num_evals"])) <= slack, i


@pytest.mark.thorough
def test_open_shells_get_pyscfs_energies_and_zeros_on_the_padding():
    mols = WATER, RADICAL, TRIPLET, HELIUM, DEPENDENT
    ensemble, sol = solve_together([scfjax_pyscf.problem(scf.UHF(mol)) for mol in mols])
    masks = ensemble.masks()
    assert masks["basis"].sum(1).tolist() == [7, 7, 13, 1, 6]
    assert masks["orbitals"].sum(1).tolist() == [7, 7, 13, 1, 4]
    assert sol.stable.all() and sol.lowest_eigenvalue[3] == np.inf
    np.testing.assert_array_equal(np.transpose(ensemble.occupied), [mol.nelec for mol in mols])
    for i, mol in enumerate(mols):
        mf, (functions, orbitals) = scf.UHF(mol).run(conv_tol=1e-12), (m[i] for m in masks.values())
        assert sol.energy[i] == pytest.approx(mf.e_tot, abs=1e-9)
        np.testing.assert_allclose(sol.orbital_energies[i][:, orbitals], mf.mo_energy, atol=1e-5)
        np.testing.assert_array_equal(sol.occupations[i][:, orbitals], mf.mo_occ)
        assert not sol.value[i][:, ~functions].any() and not sol.orbitals[i][..., ~orbitals].any()


def test_masks_of_problems_that_need_no_padding():
    problem = scfjax_pyscf.problem(scf.RHF(WATER))
    assert problem.masks()["basis"].tolist() == [True] * 7
    pair = scfjax.stack([problem, problem])
    assert pair.occupied == (5,) and pair.masks()["orbitals"].tolist() == [[True] * 7] * 2


def hubbard(size, electrons):
    return trust.Problem(np.eye(size), electrons, jnp.sum)


UNLIKE = {
    "orbitals.*closed shells.*unrestricted.*UHF": (scf.RHF(WATER), scf.UHF(LIH)),
    "functional.*pbe.*blyp.*mf.xc": (kohn_sham(WATER), kohn_sham(LIH, functional="blyp")),
    "integrals.*Packed.*Fitted.*density fitting": (
        scf.RHF(WATER),
        scf.RHF(LIH).density_fit("weigend"),
    ),
    "symmetry.*symmetry=False": (scf.RHF(WATER), scf.RHF(molecule(symmetry=True))),
    "energy.*PySCFEnergy.*solvents": (scf.RHF(WATER).ddCOSMO(), scf.RHF(LIH).ddCOSMO()),
    "smearing.*None.*Smear all": (scf.RHF(WATER), scf.addons.smearing(scf.RHF(LIH), 0.1)),
}


@pytest.mark.parametrize("message", UNLIKE, ids=lambda message: message.split(".")[0])
def test_what_cannot_be_padded_is_named(message):
    with pytest.raises(ValueError, match=message):
        scfjax.stack([scfjax_pyscf.problem(mf) for mf in UNLIKE[message]])


def test_an_energy_of_ones_own_can_have_other_electrons_but_no_other_size():
    np.testing.assert_array_equal(scfjax.stack([hubbard(4, 2), hubbard(4, 6)]).occupied, [[1, 3]])
    with pytest.raises(ValueError, match="of size 4.*of size 6.*one basis size"):
        scfjax.stack([hubbard(4, 2), hubbard(6, 2)])


ALL = "energy", "value", "fock", "orbital_energies", "gap", "lowest_eigenvalue", "stable"
KINDS = {
    "RHF": (scf.RHF, (WATER, LIH, HELIUM, DEPENDENT), ALL),
    "saddle point": (scf.RHF, (SADDLE, molecule()), ("energy", "stable")),
    "UHF": (scf.UHF, (RADICAL, TRIPLET, CHAIN), ("energy", "gap", "lowest_eigenvalue")),
    "ROHF": (scf.ROHF, (RADICAL, TRIPLET, WATER), ALL),
    "fitted": (lambda mol: scf.RHF(mol).density_fit("weigend"), (WATER, LIH), ALL),
    "hybrid": (lambda mol: kohn_sham(mol, dft.UKS, "camb3lyp"), (RADICAL, LIH), ALL),
    "meta-GGA": (lambda mol: kohn_sham(mol, functional="r2scan"), (WATER, LIH), ALL),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_member_gets_the_results_and_the_builds_that_it_gets_alone(kind):
    make, mols, names = KINDS[kind]
    slack = 10 * (kind == "saddle point")  # rounding chooses among its degenerate modes
    assert_as_alone([scfjax_pyscf.problem(make(mol)) for mol in mols], None, names, slack)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [trust.DIIS(), trust.ODDGTR(), trust.TRRH(), trust.ODA()],
    ids=["DIIS", "ODDGTR", "TRRH", "ODA"],
)
def test_the_published_solvers(solver):
    problems = [scfjax_pyscf.problem(scf.UHF(mol)) for mol in (RADICAL, LIH)]
    assert_as_alone(problems, solver, ("energy", "value"))


@pytest.mark.slow
def test_a_search():
    problems = [scfjax_pyscf.problem(scf.UHF(mol)) for mol in (CHAIN, RADICAL)]
    _, together = solve_together(problems, trust.Search(budget=200))
    alone = trust.minimise(problems[0], trust.Search(budget=200))
    found = [minimum.energy[0] for minimum in together.minima if minimum.energy[0] < np.inf]
    assert len(found) > 1
    np.testing.assert_allclose(found, [minimum.energy for minimum in alone.minima], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [scf.hf.RHF, scf.uhf.UHF])
def test_smearing(kind):
    cases = (RADICAL, 0.05), (LIH, 0.1), (DEPENDENT, 0.1)
    problems = [scfjax_pyscf.problem(scf.addons.smearing(kind(mol), t)) for mol, t in cases]
    assert_as_alone(problems, None, ("energy", "free_energy", "value"), slack=1)


ADJOINTS = {
    "implicit": scfjax.Implicit(),
    "dense": scfjax.Implicit(linear_solver=lx.LU()),
    "unrolled": scfjax.Unrolled(),
}


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ADJOINTS)
def test_derivatives_by_a_field_are_pyscfs_differences(adjoint):
    mols = RADICAL, LIH, HELIUM
    ensemble = scfjax.stack([scfjax_pyscf.problem(scf.UHF(mol)) for mol in mols])
    dipoles = [mol.intor("int1e_r")[2] for mol in mols]
    padded = np.stack([np.pad(z, (0, LIH.nao - len(z))) for z in dipoles])

    def observe(problem, z):
        options = {"tol": 1e-9, "adjoint": ADJOINTS[adjoint], "max_steps": 60}
        sol = trust.minimise(problem, **options)
        return jnp.sum(sol.value * z) + jnp.sum(sol.orbital_energies)

    slopes = jax.jit(jax.vmap(jax.grad(observe)))(ensemble, padded)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))

    def by_pyscf(mol, z, field):
        mf = scf.UHF(mol)
        mf.get_hcore = lambda *_: scf.hf.get_hcore(mol) + field * z
        mf.run(conv_tol=1e-13, conv_tol_grad=1e-9, max_cycle=200)
        return np.sum(mf.make_rdm1() * z) + np.sum(mf.mo_energy)

    wanted = [
        (by_pyscf(*x, 1e-4) - by_pyscf(*x, -1e-4)) / 2e-4 for x in zip(mols, dipoles, strict=True)
    ]
    np.testing.assert_allclose(np.sum(slopes.energy.core * padded, (1, 2)), wanted, 1e-4, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("make", [scf.RHF, kohn_sham])
def test_forces_are_pyscfs(make):
    mfs = [make(mol) for mol in (WATER, LIH)]

    def total(positions):
        problems = [
            scfjax_pyscf.problem(mf, positions=x) for mf, x in zip(mfs, positions, strict=True)
        ]
        return jax.vmap(trust.minimise)(scfjax.stack(problems)).energy.sum()

    gradients = jax.jit(jax.grad(total))([mf.mol.atom_coords() for mf in mfs])
    for mf, gradient in zip(mfs, gradients, strict=True):
        wanted = mf.run(conv_tol=1e-12).Gradients().set(grid_response=True).kernel()
        np.testing.assert_allclose(gradient, wanted, atol=1e-6)


@pytest.mark.slow
def test_the_derivative_by_a_functionals_number():
    mfs = [kohn_sham(mol) for mol in (WATER, LIH)]
    ensemble = scfjax.stack([scfjax_pyscf.problem(mf, xc=xc.Hybrid(xc.pbe, 0.1)) for mf in mfs])

    def energy(share, problem):
        return trust.minimise(problem.with_functional(xc.Hybrid(xc.pbe, share))).energy

    slopes = jax.jit(jax.vmap(jax.grad(energy), (None, 0)))(0.2, ensemble)
    for mf, slope in zip(mfs, slopes, strict=True):
        density = mf.run(xc="0.2*HF + pbe, pbe", conv_tol=1e-12).make_rdm1()
        assert slope == pytest.approx(-np.vdot(density, mf.get_k(dm=density)) / 4, abs=1e-5)


@pytest.mark.slow
def test_a_study_of_32_molecules_has_at_most_four_buckets():
    names = (
        "H2 LiH Li2 LiF CH4 NH3 H2O HF SiH4 PH3 SH2 HCl C2H2 C2H4 C2H6 HCN CO H2CO CH3OH N2 N2H4 "
        "H2O2 F2 CO2 Na2 P2 Cl2 NaCl SiO CS ClF HOCl"
    )
    mfs = {name: ordinary(name, "sto-3g") for name in names.split()}
    problems = {name: scfjax_pyscf.problem(mf) for name, mf in mfs.items()}
    assert len(sort_into_buckets(list(problems.values()))) <= 4
    results = scfjax.study(trust.minimise, problems)
    wanted = [mf.run(conv_tol=1e-12).e_tot for mf in mfs.values()]
    np.testing.assert_allclose(results["energy"].ravel(), wanted, atol=1e-8, rtol=0)
