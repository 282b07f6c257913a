"""A field that breaks a molecule's symmetry gives the polarised state, or an error."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, qmmm, scf
from scipy.spatial.transform import Rotation

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from scfjax.trust.symmetry import check_symmetry
from tests.molecules import molecule

thorough = pytest.mark.thorough
WATER = molecule(symmetry=True)
_, ACROSS, ALONG = WATER.intor("int1e_r")


def keeps_symmetry(problem):
    return bool(check_symmetry(problem).irreps.hold)


def with_own_field(mf, operator, field):
    core = mf.get_hcore() + field * operator
    mf.get_hcore = lambda *_: core
    return mf


def their_moment(mf, operator, field):
    mf = with_own_field(mf, operator, field).run(conv_tol=1e-14, conv_tol_grad=1e-9, max_cycle=200)
    return np.sum(mf.make_rdm1() * operator)


def assert_moment_and_slope(make, fields, found, step=1e-4):
    for field, *ours in zip(fields, *found, strict=True):
        behind, here, ahead = (their_moment(make(), ACROSS, field + s) for s in (-step, 0, step))
        assert ours == pytest.approx([here, (ahead - behind) / (2 * step)], rel=1e-4, abs=1e-7)


@thorough
def test_a_traced_field_across_a_mirror_plane_polarises():
    def moment(field, problem):
        return 2 * jnp.sum(
            trust.minimise(problem.with_field(field, ACROSS), tol=1e-9).value * ACROSS
        )

    fields, both = np.array([0, 1e-4, 0.005]), jax.vmap(jax.value_and_grad(moment), (0, None))
    found = jax.jit(both)(fields, scfjax_pyscf.problem(scf.RHF(WATER)))
    assert_moment_and_slope(lambda: scf.RHF(molecule()), fields, found)


@thorough
def test_so_it_does_with_smearing():
    def moment(field, problem):
        sol = trust.minimise(problem.with_field(field, ACROSS), scfjax.mixers.Anderson(), tol=1e-10)
        return 2 * jnp.sum(sol.value * ACROSS)

    problem, fields = scfjax_pyscf.problem(scf.addons.smearing(scf.RHF(WATER), 0.1)), (0.0, 0.005)
    both = jax.jit(lambda field: jax.jvp(lambda f: moment(f, problem), (field,), (1.0,)))
    found = np.transpose([both(field) for field in fields])
    assert_moment_and_slope(lambda: scf.addons.smearing(scf.RHF(molecule()), 0.1), fields, found)


@thorough
@pytest.mark.parametrize("memory", [0, 2e9])
def test_so_does_a_plain_field_or_the_objects_own(memory):
    mf = with_own_field(scf.RHF(WATER), ACROSS, 1e-4)
    sol = trust.minimise(scfjax_pyscf.problem(mf, integral_memory=memory), trust.DIIS(), tol=1e-9)
    expected = their_moment(scf.RHF(molecule()), ACROSS, 1e-4)
    assert 2 * np.sum(sol.value * ACROSS) == pytest.approx(expected, rel=1e-4)


def test_a_rounded_geometry_keeps_its_symmetry_and_still_feels_a_weak_field():
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
    places = np.round(WATER.atom_coords() @ turn.T, 6)
    mol = molecule(list(zip("OHH", places, strict=True)), "aug-cc-pvdz", unit="bohr", symmetry=True)
    assert mol.groupname == "C2v"
    _, across, along = np.tensordot(turn.T, mol.intor("int1e_r"), 1)
    for mf in (scf.RHF(mol), scf.RHF(mol).x2c()):
        problem = scfjax_pyscf.problem(mf, integral_memory=0)
        fields = (0.0, across), (0.01, along), (1e-8, across)
        hold = [keeps_symmetry(problem.with_field(*field)) for field in fields]
        assert hold == [True, True, False]


def test_an_energy_given_as_a_function_may_break_its_irreps():
    def hold(bias):
        def energy(d):
            return jnp.vdot(jnp.array([[bias, -1], [-1, 0]]), d) + jnp.sum(jnp.diag(d) ** 2)

        span = np.array([[1.0, 1.0], [1.0, -1.0]])
        return keeps_symmetry(trust.Problem(np.eye(2), 2, energy, span=span, irreps="gu"))

    assert hold(0.0) and not hold(1e-9)


def test_an_object_whose_labels_would_be_false_is_refused():
    charged = qmmm.mm_charge(scf.RHF(WATER), [(0, 5, 0)], [1.0])
    for mf in (with_own_field(scf.RHF(WATER), ACROSS, 1e-4), charged):
        with pytest.raises(NotImplementedError, match="breaks `mol.symmetry`"):
            scfjax_pyscf.solve(mf)


def with_own_potential(mf, operator, field):
    plain = mf.get_veff

    def get_veff(*args, **kwargs):
        potential = plain(*args, **kwargs)
        potential += field * operator
        return potential

    mf.get_veff = get_veff
    return mf


@pytest.mark.parametrize(
    "make", [scf.RHF, scf.UHF, lambda mol: dft.RKS(mol, xc="lda").density_fit()]
)
def test_an_own_potential_counts_as_a_field(make):
    def hold(*field):
        mf = with_own_potential(make(WATER), *field)
        return keeps_symmetry(scfjax_pyscf.problem(mf))

    assert [hold(ACROSS, 0.0), hold(ALONG, 0.01), hold(ACROSS, 1e-6)] == [True, True, False]
    with pytest.raises(NotImplementedError, match="get_veff that breaks `mol.symmetry`"):
        scfjax_pyscf.solve(with_own_potential(make(WATER), ACROSS, 1e-4))


@thorough
def test_an_own_potential_across_a_mirror_plane_polarises():
    problem = scfjax_pyscf.problem(with_own_potential(scf.RHF(WATER), ACROSS, 1e-3))
    sol = trust.minimise(problem, trust.DIIS(), tol=1e-9)
    expected = their_moment(scf.RHF(molecule()), ACROSS, 1e-3)
    assert 2 * np.sum(sol.value * ACROSS) == pytest.approx(expected, rel=1e-4)


@thorough
def test_smeared_pi_levels_respond_to_a_field_that_splits_them_unless_they_are_unequally_filled():
    def hydroxyl(temperature=0.2, **options):
        mol = molecule("O 0 0 0; H 0 0 0.97", "6-31g*", spin=1, **options)
        return scf.addons.smearing(scf.UHF(mol), temperature, fix_spin=True)

    @jax.jit
    def response(problem, operator):
        def moment(field):
            mixer, in_field = scfjax.mixers.Anderson(), problem.with_field(field, operator)
            sol = trust.minimise(in_field, mixer, tol=1e-10, throw=False)
            return jnp.sum(sol.value * operator), sol.free_energy

        return jax.jvp(moment, (0.0,), (1.0,))

    problem, mol = scfjax_pyscf.problem(hydroxyl(symmetry=True)), hydroxyl().mol
    squares = mol.intor("int1e_rr")
    for operator in (mol.intor("int1e_r")[0], squares[1], squares[0] - squares[4]):
        behind, ahead = (their_moment(hydroxyl(), operator, step) for step in (-1e-4, 1e-4))
        assert response(problem, operator)[1][0] == pytest.approx((ahead - behind) / 2e-4, rel=1e-4)

    one_hole = scf.UHF(hydroxyl(symmetry="C2v").mol).run().make_rdm1()
    cold = eqx.tree_at(
        lambda p: (p.guess, p.smearing.temperature), problem, (np.array(one_hole), np.array(0.05))
    )
    (moment, _), (slope, free_slope) = response(cold, squares[0] - squares[4])
    assert abs(moment) > 0.5 and np.isnan(slope) and free_slope == pytest.approx(float(moment))


@thorough
def test_fixed_electrons_and_unrolled_steps_refuse_such_a_field():
    problem = scfjax_pyscf.problem(scf.RHF(WATER).set(irrep_nelec={"A1": 6}))

    def solve(field, **options):
        return trust.minimise(
            problem.with_field(field, ACROSS), trust.DIIS(), throw=False, **options
        )

    with pytest.raises(ValueError, match="breaks the symmetry"):
        solve(1e-4)
    result = jax.jit(lambda field: solve(field).result)
    assert (
        result(0.0) == scfjax.RESULTS.converged and result(1e-4) == scfjax.RESULTS.invalid_problem
    )
    unrolled = {"adjoint": scfjax.Unrolled(), "max_steps": 3}
    with pytest.raises(Exception, match="turn the symmetry off"):
        jax.jit(jax.grad(lambda f: jnp.sum(solve(f, **unrolled).value * ACROSS)))(0.0).item()


@thorough
def test_a_shell_that_only_the_symmetry_holds_follows_only_a_field_that_keeps_it():
    mol = molecule("O 0 0 0; H 0 0 0.97", "6-31g*", spin=1, symmetry=True)
    problem, (x, _, z) = scfjax_pyscf.problem(scf.UHF(mol)), mol.intor("int1e_r")

    @jax.jit
    @jax.value_and_grad
    def moment(field, operator):
        sol = trust.minimise(problem.with_field(field, operator), trust.DIIS(), tol=1e-9)
        return jnp.sum(sol.value * operator)

    expected = (moment(1e-4, z)[0] - moment(-1e-4, z)[0]) / 2e-4
    assert moment(0.0, z)[1] == pytest.approx(float(expected), rel=1e-4)
    with pytest.raises(Exception, match="stationary only within"):
        moment(0.0, x)[1].item()
