"""Kohn-Sham in JAX, and builds by PySCF under jit, vmap and grad."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies
from pyscf import dft, scf
from pyscf.pbc import gto as pbc_gto
from pyscf.pbc import scf as pbc_scf

import scfjax
from scfjax import trust, xc
from scfjax.core.digest import digest
from scfjax.interop import pyscf as scfjax_pyscf
from scfjax.interop.pyscf.mean_field.kinds import to_pyscf_density
from tests.molecules import coarse, molecule

CATION = {"charge": 1, "spin": 1}
QUICK = trust.Auto(check_stability=False, history=12)
thorough, slow = pytest.mark.thorough, pytest.mark.slow


def closed(name, **options):
    return coarse(dft.RKS(molecule(**options), xc=name))


def opened(name, kind=dft.UKS):
    return coarse(kind(molecule(**CATION), xc=name))


def with_vv10():
    mf = closed("wb97x-v")
    mf.nlcgrids.atom_grid = (10, 26)
    return mf


def cell():
    atom = "He 0 0 0; He 0 0 1.4"
    return pbc_gto.M(atom=atom, a=3 * np.eye(3), basis="6-31g", mesh=[15] * 3, verbose=0)


IN_JAX = {
    "LDA": lambda: closed("lda,vwn"),
    "open GGA": lambda: opened("pbe"),
    "hybrid": lambda: closed("b3lyp"),
    "open meta-GGA, fitted": lambda: opened("r2scan").density_fit(),
    "range-separated, shared orbitals": lambda: opened("camb3lyp", dft.ROKS),
    "short range, fitted": lambda: closed("hse06").density_fit(),
    "long range, own omega": lambda: closed("lrc_wpbe").set(omega=0.25),  # lc_wpbe has kinks
    "exact exchange alone": lambda: closed("hf"),
    "Cartesian functions": lambda: closed("tpss", basis="6-31g*", cart=True),
}
ON_HOST = {
    "VV10": with_vv10,
    "solvent": lambda: opened("pbe0").PCM(),
    "cell": lambda: pbc_scf.RHF(cell()),
    "own functional": lambda: closed("lda").define_xc_("0.9*b88,lyp", "GGA"),
    "Coulomb fitted alone": lambda: closed("b3lyp").density_fit(only_dfj=True),
}


def pyscf_build(mf, density):
    matrix = to_pyscf_density(mf, density)
    potential = mf.get_veff(mf.mol, matrix)
    fock = mf.get_hcore() + potential + getattr(potential, "v_solvent", 0)
    return mf.energy_tot(matrix, vhf=potential), np.reshape(fock, np.shape(density))


def small_change(density):
    """Within the span of D, so that the density stays positive along it."""
    noise = np.random.default_rng(0).normal(size=density.shape)
    return density @ (noise + noise.swapaxes(1, 2)) @ density


def assert_builds_are_pyscfs(problem, peer):
    density, change, step = np.asarray(problem.guess), small_change(problem.guess), 1e-5
    both = jax.jit(lambda e: (*e.evaluate(density), e.response(density, change)))
    energy, fock, response = both(problem.energy)
    expected, ahead, behind = (pyscf_build(peer, density + s * change) for s in (0, step, -step))
    assert energy == pytest.approx(expected[0], abs=1e-9)
    np.testing.assert_allclose(fock, expected[1], atol=1e-8)
    np.testing.assert_allclose(response, (ahead[1] - behind[1]) / (2 * step), atol=2e-5)


@pytest.mark.parametrize("name", IN_JAX | ON_HOST)
def test_a_traced_build_and_its_response_are_pyscfs(name):
    make = (IN_JAX | ON_HOST)[name]
    problem = scfjax_pyscf.problem(make())
    assert isinstance(problem.energy, trust.MeanField) == (name in IN_JAX)
    assert any(leaf is problem.energy.core for leaf in jax.tree.leaves(problem))
    assert_builds_are_pyscfs(problem, make())


def pyscf_in_field(mf, operator, field):
    core = mf.get_hcore() + field * operator
    mf.get_hcore = lambda *_: core
    mf.run(conv_tol=1e-13, conv_tol_grad=1e-9)
    return mf.e_tot, np.sum(np.asarray(mf.make_rdm1()) * operator)


@pytest.mark.parametrize(
    ("make", "memory"),
    [
        pytest.param(IN_JAX["hybrid"], 2e9, id="hybrid", marks=thorough),
        pytest.param(IN_JAX["hybrid"], 0, id="beyond the limit", marks=slow),
        *(
            pytest.param(make, 2e9, id=name, marks=slow)
            for name, make in (IN_JAX | {"solvent": ON_HOST["solvent"]}).items()
            if name != "hybrid"
        ),
    ],
)
def test_energies_and_two_derivatives_of_the_dipole_over_fields(make, memory):
    problem = scfjax_pyscf.problem(make(), integral_memory=memory)
    z = make().mol.intor("int1e_r")[2]

    def moment(field, problem):
        sol = trust.minimise(problem.with_field(field, z), QUICK, tol=1e-9)
        return jnp.sum(sol.value * z) * (2 if sol.value.ndim == 2 else 1), sol.energy

    def both(field, problem):
        slope = jax.grad(lambda f: moment(f, problem), has_aux=True)
        (first, energy), (second, _) = jax.jvp(slope, (field,), (1.0,))
        return energy, first, second

    fields, step = np.array([0.0, 0.01]), 5e-4
    found = jax.jit(jax.vmap(both, (0, None)))(fields, problem)
    for field, energy, first, second in zip(fields, *found, strict=True):
        behind, here, ahead = (pyscf_in_field(make(), z, field + s) for s in (-step, 0, step))
        assert energy == pytest.approx(here[0], abs=1e-8)
        assert first == pytest.approx((ahead[1] - behind[1]) / (2 * step), rel=1e-4)
        assert second == pytest.approx((ahead[1] - 2 * here[1] + behind[1]) / step**2, rel=5e-3)


def pbe0(density, gradient, tau):
    return xc.pbe(density, gradient, tau) - xc.pbe_exchange(density, gradient, tau) / 4


OWN = {
    "LDA": (lambda: closed("lda,pz"), "lda,pz", 2e9),
    "open LDA": (lambda: opened("lda,pz"), scfjax.planewave.xc.lda, 2e9),
    "open PBE, fitted": (lambda: opened("pbe").density_fit(), xc.pbe, 2e9),
    "open hybrid": (lambda: opened("pbe0"), xc.Hybrid(pbe0, 0.25), 2e9),
    "beyond the limit": (lambda: closed("pbe0"), xc.Hybrid(pbe0, 0.25), 0),
    "in a solvent": (lambda: closed("pbe").PCM(), xc.pbe, 2e9),
    "libxc's, with τ": (lambda: closed("tpssh"), scfjax_pyscf.LibXC("tpssh"), 2e9),
}


@thorough
@pytest.mark.parametrize(("make", "functional", "memory"), OWN.values(), ids=OWN)
def test_a_functional_in_jax_against_libxc(make, functional, memory):
    mf = make()
    if hasattr(mf, "with_df"):
        mf.with_df.auxbasis = (peer := make()).with_df.auxbasis = "def2-universal-jkfit"
    else:
        peer = make()
    mf.xc = "m06"  # to be replaced
    assert_builds_are_pyscfs(scfjax_pyscf.problem(mf, xc=functional, integral_memory=memory), peer)


@given(strategies.integers(0, 2**31))
def test_pbe_has_no_preferred_spin_or_direction_and_its_exchange_scales(seed):
    random = np.random.default_rng(seed)
    rho, gradient, tau = 10 ** random.uniform(-4, 2, 2), random.normal(size=(2, 3)), np.ones(2)
    gradient *= rho[:, None] ** (4 / 3)
    turned = gradient[::-1] @ np.linalg.qr(random.normal(size=(3, 3)))[0]
    np.testing.assert_allclose(xc.pbe(rho[::-1], turned, tau), xc.pbe(rho, gradient, tau), 1e-10)
    scaled = xc.pbe_exchange(8 * rho, 16 * gradient, tau)
    np.testing.assert_allclose(scaled, 16 * xc.pbe_exchange(rho, gradient, tau), 1e-10)


@thorough
def test_a_solve_with_our_pbe_never_calls_the_host_even_with_an_empty_spin():
    mf = coarse(dft.UKS(molecule("H 0 0 0", "cc-pvdz", spin=1), xc="pbe"))
    solve = jax.jit(lambda problem: trust.minimise(problem, throw=False))  # errors are callbacks
    lowered = solve.lower(problem := scfjax_pyscf.problem(mf, xc=xc.pbe))
    assert "python_cpu_callback" not in lowered.as_text()
    assert "python_cpu_callback" in solve.lower(scfjax_pyscf.problem(mf)).as_text()
    sol = lowered.compile()(problem)
    assert sol.stable and sol.energy == pytest.approx(mf.run(conv_tol=1e-12).e_tot, abs=1e-8)


@slow
def test_the_gradient_by_a_closed_over_number_and_by_the_share_of_exact_exchange():
    z = molecule().intor("int1e_r")[2]

    def results(numbers):
        def functional(*point):
            return xc.pbe(*point) - numbers[0] * xc.pbe_exchange(*point)

        problem = scfjax_pyscf.problem(closed("pbe"), xc=xc.Hybrid(functional, numbers[1]))
        sol = trust.minimise(problem, QUICK, tol=1e-9)
        return jnp.array([sol.energy, 2 * jnp.sum(sol.value * z)])

    def peer(less, share):
        return np.array(pyscf_in_field(closed(f"{share}*HF + {1 - less}*PBE, PBE"), z, 0.0))

    step = 1e-3
    by_less = (peer(0.25 + step, 0.25) - peer(0.25 - step, 0.25)) / (2 * step)
    by_share = (peer(0.25, 0.25 + step) - peer(0.25, 0.25 - step)) / (2 * step)
    found = jax.jit(jax.jacrev(results))(jnp.full(2, 0.25))
    np.testing.assert_allclose(found, np.transpose([by_less, by_share]), rtol=1e-4)


@slow
def test_a_study_takes_molecules_in_jax_and_on_the_host():
    makers = {"jax": IN_JAX["LDA"], "host": lambda: closed("lda,vwn").PCM()}
    results = scfjax.study(
        lambda problem, level_shift: trust.minimise(problem, trust.DIIS(level_shift=level_shift)),
        {name: scfjax_pyscf.problem(make()) for name, make in makers.items()},
        {"level_shift": [0.0, 0.2]},
    )
    expected = [[make().run().e_tot] * 2 for make in makers.values()]
    np.testing.assert_allclose(results["energy"], expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("memory", [0, 2e9])
def test_a_studys_checkpoint_can_tell_functionals_apart(memory):
    def of(name):
        problem = scfjax_pyscf.problem(closed(name), integral_memory=memory)
        return digest(jax.make_jaxpr(lambda e, d: e.evaluate(d))(problem.energy, problem.guess))

    assert of("pbe") == of("pbe") != of("blyp")


@slow
def test_smearing_is_traced_and_its_free_energy_has_two_derivatives():
    def make():
        return scf.addons.smearing(opened("pbe"), 0.05)

    problem, z = scfjax_pyscf.problem(make()), molecule().intor("int1e_r")[2]

    def free_energy(field):
        return trust.minimise(problem.with_field(field, z), tol=1e-10).free_energy

    (free, moment), (_, slope) = jax.jit(
        lambda: jax.jvp(jax.value_and_grad(free_energy), (0.0,), (1.0,))
    )()
    behind, here, ahead = (pyscf_in_field(make(), z, field)[1] for field in (-1e-3, 0, 1e-3))
    assert free == pytest.approx(make().run(conv_tol=1e-12).e_free, abs=1e-8)
    assert (moment, slope) == pytest.approx((here, (ahead - behind) / 2e-3), rel=1e-4)
    with pytest.raises(TypeError, match="With smearing"):
        trust.minimise(problem, trust.Auto())


@pytest.mark.parametrize(
    ("mf", "functional", "error", "cause"),
    [
        (scf.RHF(molecule()), xc.pbe, TypeError, "Kohn-Sham object"),
        (closed("pbe"), "lda", ValueError, "exchange alone"),
        (closed("pbe"), "b3lyp", TypeError, "set `mf.xc`"),
        (closed("pbe"), lambda rho, gradient, tau: rho, ValueError, "at one point"),
        (closed("pbe"), xc.Hybrid(xc.pbe, [0.1, 0.2]), ValueError, "exact_exchange"),
        (closed("pbe").set(nlc="vv10"), xc.pbe, NotImplementedError, "nlc"),
    ],
)
def test_a_bad_functional_is_refused_by_name(mf, functional, error, cause):
    with pytest.raises(error, match=cause):
        scfjax_pyscf.problem(mf, xc=functional)


def test_a_share_of_exact_exchange_is_never_dropped_in_silence():
    problem = scfjax_pyscf.problem(closed("pbe"), xc=xc.pbe)
    energy = eqx.tree_at(lambda e: e.functional, problem.energy, xc.Hybrid(pbe0, 0.25))
    with pytest.raises(ValueError, match="built for one without"):
        energy.evaluate(problem.guess)
    with pytest.raises(ValueError, match="built for one without"):
        problem.with_functional(xc.Hybrid(pbe0, 0.25))
    with pytest.raises(ValueError, match="range-separated"):
        scfjax_pyscf.LibXC("camb3lyp")


def test_a_problem_keeps_the_object_as_it_was():
    mf = closed("lda").PCM()
    problem = scfjax_pyscf.problem(mf)
    expected = mf.energy_tot(2 * problem.guess[0])
    mf.xc, mf.with_solvent.eps = "pbe", 2.0
    mf.reset(mf.mol.set_geom_(1.1 * mf.mol.atom_coords(), unit="bohr"))
    assert problem.energy.evaluate(problem.guess)[0] == pytest.approx(expected, abs=1e-10)


def test_the_functional_of_the_object_cannot_be_swapped():
    problem = scfjax_pyscf.problem(closed("b3lyp"))
    swapped = eqx.tree_at(lambda e: e.functional, problem.energy, scfjax_pyscf.LibXC("pbe"))
    with pytest.raises(ValueError, match="xc=functional"):
        swapped.evaluate(problem.guess)
    for fixed in (problem, scfjax_pyscf.problem(scf.RHF(molecule()))):
        with pytest.raises(ValueError, match="xc=functional"):
            fixed.with_functional(xc.pbe)
    for wrong in ("pbe", scfjax.planewave.pbe):
        with pytest.raises(TypeError, match=r"scfjax\.xc\.pbe"):
            problem.with_functional(wrong)


def test_a_swapped_functional_under_jit_vmap_and_grad():
    def hydrogen(name):
        return closed(name, atom="H 0 0 0; H 0 0 0.8")

    def energy(share, problem):
        def functional(*point):
            return xc.pbe(*point) - share * xc.pbe_exchange(*point)

        functional.exact_exchange = share
        return trust.minimise(problem.with_functional(functional), trust.DIIS(4)).energy

    def theirs(share):
        return hydrogen(f"{share}*HF + {1 - share}*PBE, PBE").run(conv_tol=1e-12).e_tot

    problem, shares = scfjax_pyscf.problem(hydrogen("lda"), xc=xc.Hybrid(xc.lda, 0)), (0.25, 0.5)
    found = jax.jit(jax.vmap(jax.value_and_grad(energy), (0, None)))(np.array(shares), problem)
    expected = [(theirs(s), (theirs(s + 0.01) - theirs(s - 0.01)) / 0.02) for s in shares]
    np.testing.assert_allclose(np.transpose(found), expected, atol=1e-7, rtol=0)


def test_a_field_adds_to_the_core_hamiltonian_in_float64():
    problem, r = scfjax_pyscf.problem(scf.RHF(molecule())), molecule().intor("int1e_r")
    with jax.enable_x64(False):
        core = problem.with_field([0, 1e-9, 2e-9], r).energy.core
    np.testing.assert_allclose(core - problem.energy.core, 1e-9 * (r[1] + 2 * r[2]), atol=1e-14)
    with pytest.raises(ValueError, match=r"must have shape \(13, 13\)"):
        problem.with_field(0.1, r)
    with pytest.raises(TypeError, match="no `core`"):
        trust.Problem(np.eye(2), 2, jnp.sum).with_field(0.1, np.eye(2))


@pytest.mark.parametrize(
    ("added", "cause"),
    [(0.1j, "complex"), (np.zeros((3, 1, 1)), "shape"), (np.eye(13, k=1), "not symmetric")],
)
def test_a_core_hamiltonian_that_is_none_is_refused(added, cause):
    problem = scfjax_pyscf.problem(scf.RHF(molecule()))
    with pytest.raises(ValueError, match=cause):
        trust.minimise(eqx.tree_at(lambda p: p.energy.core, problem, problem.energy.core + added))


@thorough
def test_a_traced_core_hamiltonian_that_is_not_symmetric_fails_the_solve():
    problem = scfjax_pyscf.problem(scf.RHF(molecule("H 0 0 0; H 0 0 0.8")))

    def result(field):
        skewed = problem.with_field(field, np.eye(4, k=1))
        return trust.minimise(skewed, trust.FixedPoint(), throw=False).result

    assert jax.jit(result)(0.0) == scfjax.RESULTS.converged
    assert jax.jit(result)(0.01) == scfjax.RESULTS.invalid_problem


@thorough
def test_a_derivative_follows_a_field_that_breaks_the_symmetry():
    def polarisability(mol):
        problem, r = scfjax_pyscf.problem(scf.RHF(mol)), scfjax_pyscf.dipole_integrals(mol)

        def dipole(field):
            sol = trust.minimise(problem.with_field(field, r), QUICK)
            return scfjax_pyscf.dipole(mol, sol.value)

        return np.linalg.eigvalsh(jax.jit(jax.jacrev(dipole))(jnp.zeros(3)))

    expected = polarisability(molecule())
    assert expected.min() > 0.01
    np.testing.assert_allclose(polarisability(molecule(symmetry=True)), expected, rtol=1e-5)
