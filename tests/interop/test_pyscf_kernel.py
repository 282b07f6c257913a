"""`trust_region(mf)` and `solve` do what `mf.kernel()` does, or refuse by name."""

import io

import numpy as np
import pytest
from pyscf import dft, mcscf, mp, scf
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import gto as pbc_gto
from pyscf.pbc import scf as pbc_scf

from scfjax import mixers, trust
from scfjax.interop import pyscf as scfjax_pyscf
from scfjax.interop.pyscf import trust_region
from tests.molecules import coarse, dense_hessian, molecule

CATION = {"charge": 1, "spin": 1}
smearing = scf.addons.smearing


def cell(**options):
    atom, lattice = "H 0 0 0; H 0 0 0.8; He 1.5 1.5 1.5", 3 * np.eye(3)
    return pbc_gto.M(
        atom=atom,
        a=lattice,
        basis="gth-dzv",
        pseudo="gth-pade",
        mesh=[15] * 3,
        verbose=0,
        **options,
    )


def symmetric(kind, irreps, **options):
    return kind(molecule(symmetry=True, **options)).set(irrep_nelec=irreps)


def cases(**makers):
    return [pytest.param(make, id=name) for name, make in makers.items()]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "make",
    cases(
        free=lambda: symmetric(scf.RHF, {}).set(init_guess="1e"),
        excited=lambda: symmetric(scf.RHF, {"A1": 4, "B1": 2, "B2": 4}),
        partly_fixed=lambda: symmetric(scf.UHF, {"A1": (3, 2)}, **CATION),
        open_shell=lambda: symmetric(scf.ROHF, {"B2": 1}, **CATION),
        linear=lambda: symmetric(scf.RHF, {}, atom="N 0 0 0; N 0 0 1.1").set(init_guess="1e"),
        saddle=lambda: symmetric(scf.RHF, {}, atom="N 0 0 0; N 0 0 2.0"),
        triplet=lambda: coarse(symmetric(dft.UKS, {}, atom="O 0 0 0; O 0 0 1.2", spin=2)),
        no_freedom=lambda: symmetric(scf.RHF, {}, atom="H 0 0 0; H 0 0 1", basis="sto-3g"),
    ),
)
def test_symmetry_is_kept_and_labelled(make):
    mf, peer = make(), make().run(conv_tol=1e-11)
    assert scfjax_pyscf.solve(mf).stable
    assert mf.e_tot == pytest.approx(peer.e_tot, abs=1e-8)
    assert mf.get_irrep_nelec() == peer.get_irrep_nelec()
    for orbitals in mf.mo_coeff if mf.istype("UHF") else [mf.mo_coeff]:
        checked = scf.hf_symm.get_orbsym(mf.mol, np.array(orbitals), check=True)
        np.testing.assert_array_equal(orbitals.orbsym, checked)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "length"), [(trust.Auto(), 1.62), (trust.Auto(), 1.6199), (trust.Search(), 1.62)]
)
def test_an_aufbau_state_in_the_wrong_irreps_is_left(solver, length):
    mf = symmetric(scf.UHF, {}, atom=f"Fe 0 0 0; O 0 0 {length}", basis="sto-3g", spin=4)
    same = trust.minimise(scfjax_pyscf.problem(mf), solver, tol=mf.conv_tol**0.5)
    assert scfjax_pyscf.solve(mf, solver).stable and mf.e_tot < -1322.8902  # and not -1322.61
    assert same.energy == pytest.approx(mf.e_tot, abs=1e-10)
    assert np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ)) < 1e-4


@pytest.mark.thorough
def test_rounding_does_not_choose_among_degenerate_levels():
    def first_density(length):
        mf = scf.UHF(molecule(atom=f"Fe 0 0 0; O 0 0 {length}", basis="sto-3g", spin=4))
        return scfjax_pyscf.solve(mf, max_steps=2, throw=False).value

    first, *others = map(first_density, 1.62 + 1e-9 * np.arange(5))
    np.testing.assert_allclose(others, [first] * 4, atol=1e-3)


@pytest.mark.thorough
def test_the_published_methods_keep_the_symmetry_too():
    mf, peer = (symmetric(scf.RHF, {"A1": 4, "B1": 2, "B2": 4}) for _ in range(2))
    assert scfjax_pyscf.solve(mf, trust.DIIS()).energy == pytest.approx(peer.kernel(), abs=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "make",
    cases(
        pcm=lambda: scf.RHF(molecule(basis="sto-3g")).PCM(),
        cosmo=lambda: scf.UHF(molecule(basis="sto-3g", **CATION)).ddCOSMO(),
        smd=lambda: coarse(dft.RKS(molecule(basis="sto-3g"))).SMD(),
        open_pcm=lambda: scf.ROHF(molecule(basis="sto-3g", **CATION)).PCM(),
        cell=lambda: pbc_scf.RHF(cell()),
        cell_pbe=lambda: pbc_dft.RKS(cell(), xc="pbe"),
        cell_hybrid=lambda: pbc_dft.UKS(cell(spin=2), xc="pbe0"),
        cell_open=lambda: pbc_scf.ROHF(cell(spin=2)),
    ),
)
def test_solvents_and_cells(make):
    mf, peer = trust_region(make()).run(conv_tol=1e-9), make().run(conv_tol=1e-11)
    assert mf.converged and mf.solution.stable
    assert mf.e_tot == pytest.approx(peer.e_tot, abs=1e-8)
    assert mf.scf_summary == pytest.approx(peer.scf_summary, abs=1e-3)
    lowest = np.linalg.eigvalsh(dense_hessian(scfjax_pyscf.problem(make()), mf.solution))[0]
    assert mf.solution.lowest_eigenvalue == pytest.approx(lowest, rel=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "make",
    cases(
        closed=lambda: smearing(scf.RHF(molecule(symmetry=True)), 0.1),
        shared_level=lambda: smearing(scf.UHF(molecule(**CATION)), 0.05),
        fixed_spin=lambda: smearing(scf.UHF(molecule(**CATION)), 0.05, fix_spin=True),
        odd=lambda: smearing(coarse(dft.RKS(molecule("Al", spin=1))), 0.01),
        cell=lambda: smearing(pbc_dft.RKS(cell()), 0.1),
    ),
)
def test_smearing(make):
    mf, peer = (
        trust_region(make()).run(conv_tol=1e-9),
        make().run(conv_tol=1e-14, conv_tol_grad=1e-8),
    )
    assert mf.converged and mf.e_free == pytest.approx(peer.e_free, abs=1e-8)
    assert (mf.e_tot, mf.entropy) == pytest.approx((peer.e_tot, peer.entropy), abs=2e-6)
    np.testing.assert_allclose(mf.mo_occ, peer.mo_occ, atol=1e-5)


@pytest.mark.thorough
def test_a_scanner_stays_ours_and_stays_in_its_state():
    scanner = trust_region(scf.UHF(molecule("H 0 0 0; H 0 0 0.7"))).as_scanner()
    for length in (0.7, 2.0, 4.0):
        energy = scanner(f"H 0 0 0; H 0 0 {length}")
        assert scanner.solution.stable and scanner.solution.energy == energy
    assert energy == pytest.approx(2 * -0.498232911, abs=1e-4)  # DIIS stays restricted: -0.77


@pytest.mark.thorough
def test_geometric_and_correlated_methods_on_top():
    from pyscf.geomopt.geometric_solver import optimize

    solvers = []
    mol = optimize(
        trust_region(scf.RHF(molecule())),
        callback=lambda env: solvers.append(env["g_scanner"].base.solution),
    )
    assert len(set(map(id, solvers))) == len(solvers) > 1
    mf, peer = trust_region(scf.RHF(mol)).run(conv_tol=1e-12), scf.RHF(mol).run(conv_tol=1e-12)
    assert np.abs(peer.Gradients().kernel()).max() < 5e-4
    for result in (
        lambda m: mp.MP2(m).run().e_tot,
        lambda m: m.TDHF().run().e,
        lambda m: mcscf.CASSCF(m, 2, 2).run().e_tot,
    ):
        assert result(mf) == pytest.approx(result(peer), abs=1e-5)


@pytest.mark.parametrize(
    ("make", "solver", "memory"),
    [
        pytest.param(lambda: scf.RHF(molecule()), trust.Auto(), 2e9, id="plain"),
        pytest.param(lambda: smearing(scf.RHF(molecule()), 0.1), mixers.Auto(), 0, id="smearing"),
    ],
)
def test_naming_the_default_gives_the_default(make, solver, memory):
    first, *others = (
        scfjax_pyscf.solve(make(), tol=1e-6),
        scfjax_pyscf.solve(make(), solver, tol=1e-6),
        trust.minimise(scfjax_pyscf.problem(make(), integral_memory=memory), tol=1e-6),
    )
    for other in others:
        assert isinstance(other, trust.Solution)
        assert other.stats["num_steps"] == first.stats["num_steps"]
        np.testing.assert_allclose(other.value, first.value, atol=1e-9)


def test_orbitals_on_the_object_are_the_start():
    mf = scf.RHF(molecule()).run(conv_tol=1e-12)
    assert scfjax_pyscf.solve(mf).stats["num_iterations"] == 0
    assert trust_region(mf).run().solution.stats["num_iterations"] == 0


def test_callback_log_checkpoint_and_summary(tmp_path):
    seen, mf = [], trust_region(scf.RHF(molecule()))
    mf.verbose, mf.stdout, mf.chkfile = 4, io.StringIO(), str(tmp_path / "water.chk")

    def callback(env):
        assert env["e_tot"] == pytest.approx(scf.RHF(mf.mol).energy_tot(env["dm"]))
        assert scf.chkfile.load(mf.chkfile, "scf/e_tot") == env["e_tot"]
        np.testing.assert_allclose(
            mf.make_rdm1(env["mo_coeff"], env["mo_occ"]), env["dm"], atol=1e-9
        )
        seen.append(env["cycle"])

    mf.run(callback=callback)
    assert (
        seen == list(range(mf.cycles)) and mf.cycles == trust_region(scf.RHF(mf.mol)).run().cycles
    )
    assert f"cycle= {mf.cycles} " in mf.stdout.getvalue()
    assert "converged SCF energy" in mf.stdout.getvalue()
    np.testing.assert_array_equal(scf.chkfile.load_scf(mf.chkfile)[1]["mo_coeff"], mf.mo_coeff)
    assert mf.scf_summary == pytest.approx(scf.RHF(mf.mol).run().scf_summary, abs=1e-3)


def test_too_few_cycles_only_mark_the_failure():
    mf = trust_region(scf.RHF(molecule())).run(max_cycle=3)
    assert not mf.converged and mf.cycles == 3
    assert type(mf.undo_trust_region()) is scf.hf.RHF


def with_own(method, change):
    def changed(self, *args, **kwargs):
        return change(getattr(scf.hf.RHF, method)(self, *args, **kwargs))

    return type("Custom", (scf.hf.RHF,), {method: changed})(molecule())


@pytest.mark.parametrize(
    ("method", "change"),
    [
        ("get_fock", lambda fock: fock + 0.01 * np.eye(len(fock))),
        ("get_occ", lambda occupations: np.roll(occupations, 1)),
        ("make_rdm1", lambda density: 0.9 * density),
        ("eig", lambda pair: (pair[0][:-1], pair[1][:, :-1])),
        ("get_hcore", lambda core: core + 0.01j * (np.tri(len(core)) - np.tri(len(core)).T)),
    ],
)
def test_a_method_that_changes_the_problem_is_refused_and_a_harmless_one_is_not(method, change):
    mf = with_own(method, change)
    with pytest.raises(NotImplementedError, match=method):
        scfjax_pyscf.solve(mf)
    assert mf.mo_coeff is None and not mf.converged
    assert scfjax_pyscf.solve(with_own(method, lambda same: same)).stable


@pytest.mark.thorough
def test_an_own_potential_enters_the_stability_analysis():
    mf = with_own("get_veff", lambda potential: 0.9 * np.array(potential))
    sol = scfjax_pyscf.solve(mf)
    lowest = np.linalg.eigvalsh(dense_hessian(scfjax_pyscf.problem(mf), sol))[0]
    assert sol.lowest_eigenvalue == pytest.approx(lowest, rel=0.01)


def test_an_own_kernel_runs_and_conversions_keep_the_solver():
    mf = trust_region(with_own("kernel", lambda energy: (energy, "seen")))
    assert mf.kernel()[1] == "seen" and mf.solution.stable
    assert mf.reset().solution is None
    with pytest.raises(NotImplementedError, match="scf"):
        trust_region(with_own("scf", lambda energy: energy))
    solver = trust.DIIS()
    assert trust_region(scf.RHF(molecule()), solver).to_rks("lda").to_hf().solver is solver
    with pytest.raises(TypeError, match="dm0"):
        scfjax_pyscf.solve(mf, mf.make_rdm1())
