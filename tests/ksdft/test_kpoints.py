"""Meshes: ASE's spellings, their irreducible points, and the calculator's choice."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, graphene, molecule, nanotube
from ase.calculators.calculator import kpts2ndarray
from ase.dft.kpoints import monkhorst_pack

from scfjax.interop.ase import KohnSham
from scfjax.interop.ase.sampling import Sampling
from scfjax.ksdft.basis.kpoints import KMesh, as_mesh
from scfjax.planewave import pbe, read_gth
from tests.solids import small


def as_set(points):
    return {tuple(point) for point in np.rint(np.asarray(points) * 1e4).astype(int) % 10**4}


def sampling_of(atoms, kpts=None):
    potentials = {name: read_gth(name, "gth-pbe") for name in set(atoms.symbols)}
    return Sampling.of(atoms, kpts, potentials, pbe)


def test_time_reversal_merges_k_points():
    points, counts = KMesh((3, 4, 1)).irreducible()
    assert len(points) == 7 and counts.sum() == 12
    phases = np.cos(2 * np.pi * points @ [[1, 3], [1, 4], [0, 0]])
    np.testing.assert_allclose(counts @ phases / 12, [0, 1], atol=1e-14)


@pytest.mark.parametrize("atoms", [bulk("Mg"), fcc111("Al", (1, 2, 3), vacuum=5)])
@pytest.mark.parametrize(
    "kpts",
    [
        {"size": (4, 3, 1)},
        {"size": (4, 3, 1), "gamma": True},
        {"size": (4, 3, 1), "gamma": False},
        {"density": 2.5},
        {"density": 2.5, "even": False},
        {"density": 2.5, "gamma": True},
        [(0.25, 0.25, 0.1)],
        monkhorst_pack((2, 3, 4))[::-1] + np.array([0.1, 0, 0.125]),
    ],
)
def test_ases_spellings_give_ases_points(atoms, kpts):
    assert as_set(sampling_of(atoms, kpts).mesh.points()) == as_set(kpts2ndarray(kpts, atoms))


def test_three_sizes_go_through_gamma_and_a_number_is_a_density():
    cell = bulk("Si").cell.array
    assert as_mesh((2, 4, 3), cell) == as_mesh({"size": (2, 4, 3), "gamma": True}, cell)
    assert as_mesh(2.5, cell) == as_mesh({"density": 2.5}, cell)
    assert as_mesh({"size": (3, 4, 1), "even": True}, cell, [True, True, False]).sizes == (4, 4, 1)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"path": "GX"}, "no band paths"),
        ({"size": (2, 2, 2), "density": 3}, "either"),
        ({"density": -1}, "density"),
        ({"size": (2, 0, 2)}, "kpoints"),
        ([(0, 0, 0), (0.1, 0, 0)], "whole mesh"),
        ([(0, 0, 0, 1)], "no weights"),
        ("GX", "three sizes"),
    ],
)
def test_what_is_no_mesh_is_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        as_mesh(given, np.eye(3))


@pytest.mark.parametrize("atoms", [bulk("Si"), bulk("AlN", "wurtzite", a=3.1, c=5.0)])
@pytest.mark.parametrize(
    "kpoints", [(4, 4, 4), {"size": (4, 4, 2)}, monkhorst_pack((3, 3, 2)) + np.array([0, 0, 0.1])]
)
def test_irreducible_and_unfolded_points_sum_as_the_whole_mesh_does(atoms, kpoints):
    problem = small(atoms, 3.0, kpoints=kpoints, symmetry=True)
    whole, unfolded = as_mesh(kpoints, np.eye(3)).points(), problem.unfolded().basis
    assert len(problem.basis.weights) < len(unfolded.weights)
    vectors = np.random.default_rng(0).integers(-6, 7, (3, 200))
    expected = np.cos(2 * np.pi * whole @ vectors).mean(0)
    found = unfolded.weights @ np.cos(2 * np.pi * unfolded.kpoints @ vectors)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    stars = np.cos(
        2 * np.pi * problem.basis.kpoints @ problem.symmetry.operations.rotations @ vectors
    )
    np.testing.assert_allclose(problem.basis.weights @ stars.mean(0), expected, atol=1e-12)


@pytest.mark.thorough
def test_one_point_that_is_not_gamma_has_the_levels_of_that_point_in_a_mesh():
    alone = small(bulk("Si"), 7.5, kpoints=[(1 / 3, 0, 0)])
    among = small(bulk("Si"), 7.5, kpoints=(3, 1, 1))
    assert alone.basis.present.shape[1] > 250  # so the eigensolver iterates
    density = np.full(alone.system.shape, 0.03)
    found, expected = (each.evaluate(density)[1].eigenvalues[0, -1] for each in (alone, among))
    np.testing.assert_allclose(found, expected, atol=1e-8)


def periodic(atoms):
    atoms.pbc = True
    return atoms


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("atoms", "sizes"),
    [
        (bulk("Si"), (11, 11, 11)),
        (bulk("Si", cubic=True).repeat((1, 2, 6)), (6, 3, 1)),
        (bulk("Cs"), (8, 8, 8)),
        (bulk("Ar"), (11, 11, 11)),
        (periodic(graphene(vacuum=1.7)), (15, 15, 10)),
        (periodic(graphene(vacuum=4)), (15, 15, 1)),
        (fcc111("Al", (1, 1, 3), vacuum=5), (13, 13, 1)),
        (Atoms("Na", cell=[7, 9, 12], pbc=True), (5, 2, 1)),
        (periodic(nanotube(4, 0, vacuum=4)), (1, 1, 8)),
        (periodic(molecule("H2O", vacuum=3)), (1, 1, 1)),
        (Atoms("O2", [[0, 0, 0.6], [0, 0, 7.4]], cell=[8, 8, 8], pbc=True), (1, 1, 1)),
    ],
)
def test_the_default_mesh_follows_the_cell_and_its_vacuum(atoms, sizes):
    assert sampling_of(atoms).mesh == KMesh(sizes)


@pytest.mark.thorough
def test_an_atom_that_hops_to_its_images_gets_the_energy_of_a_dense_mesh():
    atom = Atoms("H", cell=[4.5] * 3, magmoms=[1], pbc=True)
    energy = KohnSham(orbital_cutoff=200).get_potential_energy(atom)
    assert energy == pytest.approx(-13.0934, abs=0.01)  # on 7³ points


@pytest.mark.thorough
def test_hopping_where_nothing_repeats_is_refused_with_the_vacuum_that_ends_it():
    with pytest.raises(ValueError, match="hop to the images.* by 0.5 Å"):
        sampling_of(Atoms("H", cell=[4.5, 8, 8]))
    assert sampling_of(Atoms("H", cell=[5, 8, 8])).mesh.sizes == (2, 1, 1)


@pytest.mark.thorough
def test_a_mesh_is_kept_through_a_relaxation_but_not_for_another_structure():
    atoms = bulk("Si")
    sampling = sampling_of(atoms)
    atoms.set_cell(atoms.cell * 1.03, scale_atoms=True)
    assert sampling.still_suits(atoms) and sampling_of(atoms).mesh != sampling.mesh
    atoms.set_cell(atoms.cell * 1.1, scale_atoms=True)
    assert not sampling.still_suits(atoms) and not sampling.still_suits(bulk("Ge"))
    pair = Atoms("H2", [[0, 0, 0], [0, 0, 0.7]], cell=[5, 5, 5], pbc=True)
    sampling = sampling_of(pair)
    pair.positions[1, 2] = 1.0
    assert sampling.still_suits(pair) and sampling_of(pair).mesh != sampling.mesh
    pair.positions[1, 2] = 2.5
    assert not sampling.still_suits(pair)
