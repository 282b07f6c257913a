"""Different cells in one `vmap` get what each gets alone."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk

import scfjax
from scfjax import ofdft
from scfjax.core.algebra import tree
from scfjax.interop.ase import system
from scfjax.planewave import (
    AbstractPseudopotential,
    AppelbaumHamann,
    GoodwinNeedsHeine,
    System,
    Tabulated,
    common_grid,
    ions,
    read_gth,
)
from tests.reference import pseudo_file

FCC = np.array([[0, 0, 0], [0.02, 0.5, 0.5], [0.5, 0, 0.47], [0.5, 0.51, 0]])


class Gaussian(AbstractPseudopotential):
    """A user's own."""

    valence: float
    width: float

    def short_range(self, q):
        x = (q * self.width) ** 2 + 1e-12
        return -4 * jnp.pi * self.valence * self.width**2 * jnp.expm1(-x) / x + 20 * jnp.exp(-x)


def table(potential, entries, spacing, core=False):
    q = spacing * np.arange(entries)
    core = 0.3 * np.exp(-(q**2) / 3) if core else None
    return Tabulated(potential.valence, spacing, potential.short_range(q), core=core)


@functools.cache
def cells(**options):
    """The first table ends within the grid. The last cell is thin, and has no species of theirs."""
    potentials = {
        "Al": table(GoodwinNeedsHeine(), 130, 0.05),
        "Mg": table(GoodwinNeedsHeine(2.0, 0.05, 1.3), 300, 0.04, core=True),
        "Si": AppelbaumHamann(),
        "Na": Gaussian(1.0, 0.9),
    }

    def cell(lengths, symbols, **own):
        positions = FCC[: len(symbols)] * lengths
        return System(
            np.diag(lengths), positions, symbols, potentials, grid=(12,) * 3, **own | options
        )

    return (
        cell([7.8] * 3, ["Al", "Mg", "Al", "Al"]),
        cell([7.6] * 3, ["Mg", "Al", "Mg"], charge=0.5),
        cell([3.9, 7.0, 7.5], ["Si", "Na"]),
    )


def assert_own(found, expected, atol=1e-8):
    """Real entries come first, and the padding is zero."""

    def compare(found, expected):
        widths = [(0, a - b) for a, b in zip(found.shape, np.shape(expected), strict=True)]
        np.testing.assert_allclose(found, np.pad(expected, widths) if widths else expected, 0, atol)

    jax.tree.map(compare, found, expected)


def assert_each_as_alone(function, members, atol=1e-8):
    stacked = eqx.filter_jit(eqx.filter_vmap(function))(scfjax.stack(members))
    for i, member in enumerate(members):
        assert_own(jax.tree.map(lambda x, i=i: x[i], stacked), function(member), atol)


def ground_state(kinetic, solid):
    sol = ofdft.minimise(solid, kinetic, tol=1e-9)
    slopes = ofdft.forces(solid, kinetic, sol.value), ofdft.stress(solid, kinetic, sol.value)
    return sol.energy, sol.terms, sol.density, slopes


def test_the_ions_of_any_species_and_kinds_of_potential():
    @eqx.filter_jit
    def fields(solid):
        own = ions(solid)
        core = 0 * own.potential if own.core is None else own.core
        return own.potential, own.energy, core, own.footprints, 1.0 * own.valid, solid.mean_density

    assert_each_as_alone(fields, cells())
    ensemble = scfjax.stack(cells())
    assert ensemble.masks()["atoms"].tolist() == [[i < n for i in range(4)] for n in (4, 3, 2)]
    assert ensemble.num_electrons.tolist() == [11, 6.5, 5]
    assert [len(sites.atoms[0]) for sites in ensemble.sites.values()] == [3, 1]
    assert cells()[1].masks()["atoms"].tolist() == [True] * 3


@pytest.mark.thorough
def test_one_program_gives_each_energy_and_its_forces():
    slopes = eqx.filter_value_and_grad(lambda solid: ofdft.minimise(solid, ofdft.WT()).energy)
    energies, gradient = eqx.filter_jit(eqx.filter_vmap(slopes))(scfjax.stack(cells()))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    sol = ofdft.minimise(cells()[2], ofdft.WT())
    assert_own(energies[2], sol.energy)
    assert_own(-gradient.positions[2], ofdft.forces(cells()[2], ofdft.WT(), sol.value))


def test_what_cannot_be_padded_names_the_way_out():
    coarse, fine = (system(bulk("Al", cubic=cubic), cutoff=300) for cubic in (False, True))
    with pytest.raises(ValueError, match=r"`grid`.*\(9, 9, 9\).*\(12, 12, 12\).*common_grid"):
        scfjax.stack([coarse, fine])
    regridded = common_grid([coarse, fine])
    assert eqx.tree_equal(regridded[0], system(bulk("Al"), grid=(12, 12, 12)))
    ensemble = scfjax.stack(regridded)
    with pytest.raises(ValueError, match="whole ensemble"):
        ofdft.minimise(ensemble)
    with pytest.raises(TypeError, match="no `symbols`"):
        len(ensemble.symbols)
    with pytest.raises(TypeError, match="interop.ase.system"):
        common_grid([bulk("Al")])
    for_pbe = {"Al": dataclasses.replace(cells()[0].pseudopotentials["Al"], made_for="PBE")}
    for name, other in {
        "made_for": system(bulk("Al"), for_pbe, grid=fine.shape),
        "magnetisation": system(bulk("Al"), grid=fine.shape, magnetisation=0),
        "particle_mesh": system(bulk("Al"), grid=fine.shape, particle_mesh=True),
        "initial_moments": tree.replace(fine, initial_moments=(1.0,) * 4),
    }.items():
        with pytest.raises(ValueError, match=f"differ in `{name}`"):
            scfjax.stack([fine, other])


def test_a_padded_member_is_checked_by_its_real_atoms():
    member = jax.tree.map(lambda x: x[2], scfjax.stack(cells()))
    assert member.scaled(1.1).num_atoms == 2
    with pytest.raises(ValueError, match="overlap"):
        member.moved(0 * member.positions)


@pytest.mark.slow
def test_each_kind_of_kernel_takes_the_members_own_density():
    phi = 0.15 + 0.02 * np.cos(np.arange(12) * np.pi / 6) + np.zeros((12, 12, 12))
    kinds = ofdft.WT(), ofdft.WGC99(), ofdft.MGP(), ofdft.XWM(), ofdft.HC(), ofdft.LMGP()

    @eqx.filter_jit
    def energies(solid):
        return [ofdft.problem(solid, kinetic).energy(phi) for kinetic in kinds]

    assert_each_as_alone(energies, cells()[:2])


@pytest.mark.slow
def test_spin_and_the_particle_mesh():
    members = cells(magnetisation=1.0, particle_mesh=True)
    assert_each_as_alone(functools.partial(ground_state, ofdft.WT()), members[1:])


@pytest.mark.slow
def test_published_files_keep_the_functional_that_they_were_made_for():
    files = {"Al": "al.gga.recpot", "Cs": "cs_lps.pbe.recpot"}
    members = [system(bulk(x), {x: pseudo_file(file)}, cutoff=900) for x, file in files.items()]
    members.append(system(bulk("H", "bcc", a=1.8, cubic=True), {"H": read_gth("H")}, cutoff=900))
    assert_each_as_alone(
        lambda solid: ofdft.minimise(solid, ofdft.LKT()).energy, common_grid(members)
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"adjoint": scfjax.Unrolled(), "max_steps": 4}])
def test_derivatives_of_the_density(options):
    def loss(solid, alpha):
        sol = ofdft.minimise(solid, ofdft.WT(alpha), tol=1e-10, throw=False, **options)
        return jnp.sum(sol.density**2)

    def slopes(solid):
        by_solid, by_alpha = eqx.filter_grad(lambda x: loss(*x))((solid, jnp.array(0.8)))
        finite = jnp.all(jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(by_solid)]))
        return by_solid.cell, by_solid.positions, by_alpha, jnp.where(finite, 0, jnp.inf)

    assert_each_as_alone(slopes, cells()[1:], atol=1e-7)


@pytest.mark.slow
def test_large_cells_with_bins_of_other_sizes():
    crystals = [bulk("Al", cubic=True, a=4.0) * (n, 3, 3) for n in (8, 11)]
    del crystals[1][:7]
    members = common_grid([system(atoms, cutoff=600) for atoms in crystals])
    assert 1 < members[0].pair_plan.bins[0] < members[1].pair_plan.bins[0]

    @eqx.filter_jit
    def ewald(solid):
        energy = jax.value_and_grad(lambda r: ions(solid.moved(r)).energy)(solid.positions)
        return energy, 1.0 * ions(solid).valid

    assert_each_as_alone(ewald, members)


@pytest.mark.slow
def test_prepared_problems():
    problems = [ofdft.problem(solid, ofdft.WT()) for solid in cells()]
    assert_each_as_alone(lambda problem: problem.energy(problem.uniform), problems)
