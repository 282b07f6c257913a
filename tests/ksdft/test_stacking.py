"""Different Kohn-Sham problems in one `vmap` get what each gets alone."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk

import scfjax
from scfjax import ksdft, mixers
from scfjax.interop.ase import system
from scfjax.planewave import HARTREE, common_grid
from tests.ofdft.test_stacking import assert_own
from tests.reference import pseudo_file
from tests.solids import small


def rattled(atoms):
    atoms.positions[-1] += [0.06, -0.03, 0.09]
    return atoms


@functools.cache
def crystals():
    """Silicon has too many plane waves for a dense solve, and this aluminium fewer than bands."""
    magnesia = rattled(bulk("MgO", "rocksalt", a=4.2))
    magnesia.positions[-1, :2] = 2.1, 0
    return common_grid([
        small(bulk("Si"), 7.5, symmetry=True),
        small(bulk("Al"), 1.7, kpoints=(3, 1, 1), temperature=0.02, num_bands=7),
        small(magnesia, 7.0, {"Mg": "gth-lda-q2", "O": "gth-lda"}, symmetry=True),
    ])  # fmt: skip


def member(ensemble, i):
    return jax.tree.map(lambda x: x[i], ensemble)


def results(problem, **options):
    sol = ksdft.solve(problem, **{"tol": 1e-8} | options)
    return sol.stats["num_evals"], (sol.energy, sol.density, ksdft.forces_and_stress(problem, sol))


def assert_each_as_alone(problems, function=results, atol=1e-8, more_steps=1):
    stacked = eqx.filter_jit(eqx.filter_vmap(function))(scfjax.stack(problems))
    for i, problem in enumerate(problems):
        (steps, found), (own_steps, own) = member(stacked, i), function(problem)
        assert_own(found, own, atol)
        assert steps <= own_steps + more_steps


def test_masks_tell_each_members_own_entries():
    masks = scfjax.stack(crystals()).masks()
    for i, problem in enumerate(crystals()):
        points, waves = problem.basis.present.shape
        own = {"atoms": len(problem.system.symbols), "bands": problem.num_bands}
        for name, size in (own | {"kpoints": points, "plane_waves": waves}).items():
            assert problem.masks()[name].tolist() == [True] * size
            assert np.flatnonzero(masks[name][i]).tolist() == list(range(size))
    assert crystals()[1].basis.fewest < masks["bands"].shape[1]


def test_what_cannot_be_padded_names_the_way_out():
    plain = small(bulk("Al"), 3.0)
    with pytest.warns(UserWarning, match="made for"):
        others = {"xc": plain.with_xc("PBE"), "grid": small(bulk("Al"), 6.0)}
    others["num_spins"] = small(bulk("Al"), 3.0, initial_magnetisation=0.5)
    for name, other in others.items():
        with pytest.raises(ValueError, match=f"differ in `{name}`"):
            scfjax.stack([plain, other])
    ensemble = scfjax.stack(crystals())
    with pytest.raises(ValueError, match="whole ensemble"):
        ksdft.solve(ensemble)
    with pytest.raises(ValueError, match="stack those"):
        ksdft.Problem(member(ensemble.system, 0))
    with pytest.raises(ValueError, match="coarser"):
        others["grid"].with_grid(plain.system.shape)


@pytest.mark.thorough
def test_a_padded_map_is_the_members_own():
    """This one is padded in every way, and has no symmetry of its own."""
    problem, padded = crystals()[1], member(scfjax.stack(crystals()), 1)
    (own, own_bands), (density, bands) = (p.evaluate(problem.y0) for p in (problem, padded))
    assert_own((density, bands.free_energy), (own, own_bands.free_energy), 1e-10)
    assert_own(bands.eigenvalues[:, :2, :7], own_bands.eigenvalues)


@pytest.mark.slow
def test_different_crystals():
    assert_each_as_alone(crystals())


@pytest.mark.slow
def test_an_equation_of_state_at_a_constant_cutoff():
    volumes = [bulk("Si", a=5.43 * scale) for scale in (0.94, 1.06)]
    problems = common_grid([small(atoms, 7.0, symmetry=True) for atoms in volumes])
    assert scfjax.stack(problems).system.symbols == ("Si", "Si")
    assert_each_as_alone(problems)


@pytest.mark.slow
def test_a_member_gets_the_bands_that_it_would_add_alone():
    problems = [small(bulk("Al"), 4.0, temperature=heat) for heat in (0.08, 0.045)]
    problems.append(small(bulk("Al"), 3.9, kpoints=(1, 1, 1)))

    def energy(problem):
        sol = ksdft.solve(problem, tol=1e-8)
        return jnp.array(0), sol.energy

    assert ksdft.solve(problems[0]).problem.num_bands > problems[0].num_bands
    assert_each_as_alone(common_grid(problems), energy, atol=1e-10)


@pytest.mark.slow
def test_so_do_members_of_one_shape_and_one_that_is_not_finite_has_no_energy():
    hot = small(bulk("Al"), 4.0, temperature=0.08)
    alone = ksdft.solve(hot)
    assert alone.problem.num_bands > hot.num_bands
    assert scfjax.stack([hot, hot]).system.symbols == ("Al",)

    def solve(problem, level):
        return ksdft.solve(problem.with_potential(jnp.full(problem.system.shape, level)))

    found = scfjax.study(solve, [hot], {"level": [0.0, np.nan]}, progress=False)
    np.testing.assert_allclose(found["energy"], [[alone.energy, np.nan]], atol=1e-9)


@pytest.mark.slow
def test_spin_at_gamma_with_tabulated_analytic_and_local_potentials():
    def problem(atoms, potentials, moments):
        solid = system(atoms, potentials, cutoff=20 * HARTREE)
        return ksdft.Problem(solid, cutoff=5, xc="PBE", initial_magnetisation=moments)

    alloy = rattled(bulk("SiAl", "zincblende", a=6.6))
    mixed = {"Si": "gth-pbe", "Al": pseudo_file("al.gga.recpot")}
    tabulated = {"Si": pseudo_file("norm-conserving/Si_ONCV_PBE_sr.upf")}
    problems = problem(alloy, mixed, [0.8, 0.2]), problem(bulk("Si", "fcc", a=6.5), tabulated, 1.5)
    assert_each_as_alone(common_grid(problems))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"adjoint": scfjax.Unrolled(), "max_steps": 2}])
def test_derivatives_of_the_density(options):
    """`Polarisable` sees the further bands of a stack, and so takes other steps to the same end."""
    mixer = mixers.Auto(preconditioner=ksdft.Kerker()) if options else None

    def loss(problem):
        sol = ksdft.solve(problem, mixer, tol=1e-9, throw=False, **options)
        return jnp.sum(sol.density**2 * jnp.cos(jnp.arange(sol.density.shape[0])))

    @eqx.filter_jit
    def slopes(problem):
        found = eqx.filter_grad(loss)(problem.unfolded() if options else problem)
        finite = jnp.all(jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(found)]))
        own = found.system.cell, found.system.positions, found.temperature
        return jnp.array(0), (*own, jnp.where(finite, 0, jnp.inf))

    silicon = small(bulk("Si"), 2.5, kpoints=(2, 1, 1), symmetry=True)
    aluminium = small(bulk("Al"), 1.7, kpoints=(3, 3, 1), temperature=0.03, num_bands=7)
    assert_each_as_alone(common_grid([silicon, aluminium]), slopes, atol=1e-6)
