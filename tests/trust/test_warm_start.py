"""A warm start, and a scanner, reach what a fresh start does, in fewer builds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, scf
from pyscf.soscf import newton_ah

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from scfjax.interop.pyscf import trust_region
from scfjax.trust.auto.secants import SecantBasis, SecantPairs
from tests.molecules import coarse, molecule, ordinary
from tests.trust.test_stability import planted

MODE = np.array([[0, 0.1, 0.2], [0, 0.7, -0.3], [0, -0.2, -0.5]])


def water(shift=0.0, **options):
    mol = molecule(**options)
    return mol.set_geom_(mol.atom_coords() + shift * MODE, unit="bohr", inplace=False)


def builds(sol):
    return int(sol.stats["num_evals"])


def hessian_eigenvalues(mf):
    """Of a UHF state, by PySCF."""
    product, gaps = newton_ah.gen_g_hop_uhf(mf, mf.mo_coeff, mf.mo_occ)[1:]
    return 2 * np.linalg.eigvalsh([product(x) for x in np.eye(len(gaps))])


def chain(repulsion, tilt=0.3):
    """Hubbard's, with an overlap that changes too."""
    bonds = jnp.eye(8, k=1) + jnp.eye(8, k=-1)
    core = -bonds + tilt * jnp.diag(jnp.cos(2.0 * jnp.arange(8)))

    def energy(d):
        return 2 * jnp.vdot(core, d) + repulsion * jnp.sum(jnp.diag(d) ** 2)

    return trust.Problem(jnp.eye(8) + 0.02 * jnp.tanh(repulsion) * bonds, 8, energy)


@pytest.mark.thorough
def test_a_small_move_saves_builds_and_a_jump_costs_at_most_one(tmp_path):
    first = trust.minimise(scfjax_pyscf.problem(scf.RHF(water())))
    scfjax.save(tmp_path / "first.npz", first)
    for shift, least_saved in ((0.02, 4), (0.4, -1), (2.0, 0)):
        problem = scfjax_pyscf.problem(scf.RHF(water(shift)))
        fresh, warm = trust.minimise(problem), trust.minimise(problem, warm_start=first)
        assert warm.stable and warm.energy == pytest.approx(float(fresh.energy), abs=1e-10)
        assert warm.lowest_eigenvalue == pytest.approx(float(fresh.lowest_eigenvalue), rel=1e-3)
        assert builds(fresh) - builds(warm) >= least_saved
        loaded = trust.minimise(problem, warm_start=scfjax.load(tmp_path / "first.npz"))
        assert (builds(loaded), loaded.energy) == (builds(warm), warm.energy)
    with pytest.raises(ValueError, match="`warm_start` does not fit"):
        trust.minimise(chain(1.0), warm_start=first)


@pytest.mark.thorough
def test_a_scanner_with_its_check_takes_no_more_builds_than_pyscf():
    ours = trust_region(scf.RHF(water())).Gradients().as_scanner()
    peer, saved = scf.RHF(water()).Gradients().as_scanner(), []
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.4, 14))
    for mol in map(water, 0.15 * np.sin(times)):
        (energy, slope), (expected, expected_slope) = ours(mol), peer(mol)
        assert ours.base.solution.stable and energy == pytest.approx(expected, abs=1e-8)
        np.testing.assert_allclose(slope, expected_slope, atol=2e-5)
        saved.append(peer.base.cycles + 2 - builds(ours.base.solution))
    assert sum(saved[1:]) >= 0

    amide = molecule("N 0 0 0.1; H 0 0.8 -0.55; H 0 -0.8 -0.55", charge=-1)  # of the same shapes
    for mol in (amide, water(), water(), water(2.0), water(0.01)):
        assert ours(mol)[0] == pytest.approx(scf.RHF(mol).kernel(), abs=1e-8)


@pytest.mark.slow
def test_a_scanner_follows_the_lowest_of_three_nearly_degenerate_modes():
    methyl, mode = ordinary("CH3").mol, np.random.default_rng(1).normal(size=(4, 3))
    ours, peer, saved = trust_region(scf.UHF(methyl)).as_scanner(), scf.UHF(methyl).as_scanner(), []
    for shift in 0.15 * np.sin(0.3 * np.arange(1, 23)) / np.linalg.norm(mode):
        mol = methyl.set_geom_(methyl.atom_coords() + shift * mode, unit="bohr", inplace=False)
        assert ours(mol) == pytest.approx(peer(mol), abs=1e-7) and ours.solution.stable
        lowest = hessian_eigenvalues(peer)[0]
        assert ours.solution.lowest_eigenvalue == pytest.approx(lowest, rel=1e-3)
        saved.append(peer.cycles + 2 - builds(ours.solution))
    assert sum(saved[1:]) >= 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atom", "first", "last", "degeneracy"),
    [("H", 1.0, 1.4, 1), ("N", 0.95, 1.25, 1), ("F", 1.0, 1.4, 2)],
)
def test_a_scanner_leaves_a_paired_state_where_that_turns_unstable(atom, first, last, degeneracy):
    """F₂ starts with a pair of Π modes lowest, and the one that turns unstable is Σ."""
    mols = [molecule(f"{atom} 0 0 0; {atom} 0 0 {x}") for x in np.linspace(first, last, 21)]
    scanner, spectra = trust_region(scf.UHF(mols[0])).as_scanner(), []
    for mol in mols:
        paired = scf.RHF(mol).run().to_uhf()
        spectra.append(hessian_eigenvalues(paired))
        has_left = scanner(mol) < paired.e_tot - 1e-8
        assert scanner.solution.stable and has_left == (spectra[-1][0] < 0)
    assert spectra[0][0] > 0 and np.sum(spectra[0] < spectra[0][0] + 1e-6) == degeneracy
    assert np.sum(next(values for values in spectra if values[0] < 0) < 0) == 1


@pytest.mark.thorough
def test_an_instability_is_found_that_was_not_the_lowest_mode():
    """In a scan, whose carry is the solution. The first is all zeros, and so a jump."""
    depths = 0.3, 0.2, 0.1, 1e-4, -1e-4

    def verdicts(key):
        def step(last, depth):
            sol = trust.minimise(planted(key, depth), warm_start=last, max_steps=70, throw=False)
            return sol, sol.stable & (sol.stats["num_iterations"] == 0)

        like = jax.eval_shape(lambda: trust.minimise(planted(key, 1.0), max_steps=70, throw=False))
        return jax.lax.scan(step, jax.tree.map(jnp.zeros_like, like), jnp.array(depths))[1]

    stable = jax.jit(lambda keys: jax.lax.map(verdicts, keys))(
        jax.random.split(jax.random.key(0), 20)
    )
    assert stable[:, :-1].all() and not stable[:, -1].any()


@pytest.mark.parametrize(("factor", "kept"), [(1.1, 1), (2.0, 0)])
def test_pairs_that_no_longer_fit_are_dropped(factor, kept):
    old, new = jnp.eye(2)[None], jnp.ones((1, 2, 2))
    pairs = SecantPairs.empty(2, old).push(old, 3 * old, jnp.array(0.0), jnp.array(True))
    pairs = pairs.drop_unless_fitting(new, 3 * factor * new, jnp.array(True))
    left = SecantBasis.from_pairs(pairs, 0.1, None).project_out(old)
    np.testing.assert_allclose(left, (1 - kept) * old, atol=1e-6)


@pytest.mark.slow
def test_a_jump_of_the_hamiltonian_alone():
    first = trust.minimise(chain(12.0, 0.01))
    for problem in (chain(12.0, 3.0), chain(1.0, 0.01)):
        fresh, warm = trust.minimise(problem), trust.minimise(problem, warm_start=first)
        assert warm.stable and warm.energy == pytest.approx(float(fresh.energy), abs=1e-10)
        assert builds(warm) <= builds(fresh) + 2


@pytest.mark.slow
def test_a_scan_under_vmap_and_grad():
    def last_density(repulsion):
        def step(sol, share):
            return trust.minimise(chain(share * repulsion), warm_start=sol, tol=1e-10), None

        first = trust.minimise(chain(jnp.array(2.0)), tol=1e-10)
        return jax.lax.scan(step, first, jnp.array([0.95, 1.0]))[0].value[0, 0]

    def fresh(repulsion):
        return trust.minimise(chain(repulsion), tol=1e-10).value[0, 0]

    points = jnp.array([2.2, 3.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(last_density)))(points)
    np.testing.assert_allclose(values, [fresh(u) for u in points], atol=1e-9)
    differences = [(fresh(u + 1e-3) - fresh(u - 1e-3)) / 2e-3 for u in points]
    np.testing.assert_allclose(slopes, differences, atol=1e-6)


CATION = {"charge": 1, "spin": 1}
KINDS = {
    "host": (lambda shift: coarse(dft.UKS(water(shift, **CATION), xc="pbe")), None, 0),
    "irreps": (lambda shift: scf.ROHF(water(shift, symmetry="Cs", **CATION)), None, 2e9),
    "diis": (lambda shift: scf.RHF(water(shift)), trust.DIIS(), 2e9),
    "search": (lambda shift: scf.RHF(water(shift)), trust.Search(budget=60), 2e9),
}


@pytest.mark.slow
@pytest.mark.parametrize(("make", "solver", "memory"), KINDS.values(), ids=KINDS)
def test_every_kind_of_solve_takes_it(make, solver, memory):
    def solve(shift, **options):
        return scfjax_pyscf.solve(make(shift), solver, integral_memory=memory, **options)

    first = solve(0.0)
    for shift in (0.4, 0.01):
        fresh, warm = solve(shift), solve(shift, warm_start=first)
        assert warm.energy == pytest.approx(float(fresh.energy), abs=1e-8)
    assert warm.history["energy"][0] == pytest.approx(float(fresh.energy), abs=1e-3)
    assert builds(warm) < builds(fresh) or isinstance(solver, trust.Search)


@pytest.mark.slow
def test_with_smearing():
    def solve(shift, **options):
        return scfjax_pyscf.solve(scf.addons.smearing(scf.RHF(water(shift)), 0.1), **options)

    fresh, warm = solve(0.01), solve(0.01, warm_start=solve(0.0))
    assert warm.free_energy == pytest.approx(float(fresh.free_energy), abs=1e-9)
    assert builds(warm) < builds(fresh)
