"""A calculator answers for its present settings and atoms, or says what to set."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100

from scfjax import MemoryLimitError, ksdft, ofdft
from scfjax.interop.ase import OFDFT, KohnSham, system
from scfjax.interop.ase.boundaries import require_isolated, require_weak_dipole
from scfjax.ofdft.functional import user_code_key
from scfjax.planewave import BOHR, HARTREE, lda

SMALL = {"kinetic": ofdft.TFvW(), "grid": (9, 9, 9)}


def energy(**settings):
    return OFDFT(**SMALL | settings).get_potential_energy(bulk("Al"))


@pytest.mark.thorough
@pytest.mark.parametrize("reset", [True, False])
def test_an_edit_of_the_parameters_is_a_change_of_settings(reset):
    calc, atoms = OFDFT(**SMALL, charge=0.0), bulk("Al")
    neutral = calc.get_potential_energy(atoms)
    assert np.array_equal(calc.get_pseudo_density(pad=False), calc.get_pseudo_density(pad=True))
    calc.parameters["charge"] = 0.5
    if reset:
        calc.reset()
    charged = calc.get_potential_energy(atoms if reset else None)
    assert charged == energy(charge=0.5) != neutral
    calc.parameters["chrage"] = 0.2
    with pytest.raises(TypeError, match="chrage"):
        calc.get_potential_energy(atoms)


@pytest.mark.parametrize("make", [list, np.array])
def test_a_list_that_was_changed_in_place_is_new(make):
    calc = KohnSham(kpts=(mesh := make([2, 2, 2])))
    calc.results["energy"] = 1.0
    mesh[0] = 4
    assert list(calc.settings["kpts"]) == [2, 2, 2]
    assert calc.set(kpts=mesh).keys() == {"kpts"} and not calc.results
    calc.results["energy"] = 1.0
    calc.parameters["kpts"][1] = 3
    assert calc.get_property("energy", allow_calculation=False) is None
    assert list(calc.settings["kpts"]) == [4, 3, 2]


@pytest.mark.thorough
def test_a_function_is_read_as_it_is_now():
    mine, atoms = types.SimpleNamespace(a=1.3, shift=np.zeros(2)), bulk("Al")
    kinetic = ofdft.Enhancement(lambda s2: 1 / jnp.cosh(mine.a * jnp.sqrt(s2)))
    extra = {"shift": lambda density: jnp.sum(mine.shift) * density.grid.volume}
    calc = OFDFT(**SMALL | {"kinetic": kinetic}, extra=extra)
    assert calc.get_potential_energy(atoms) == pytest.approx(energy(kinetic=ofdft.LKT(1.3)))
    mine.a, mine.shift[0] = 0.7, 1e-3
    shift = 1e-3 * atoms.get_volume() / BOHR**3 * HARTREE
    expected = energy(kinetic=ofdft.LKT(0.7)) + shift
    assert energy(kinetic=kinetic, extra=extra) == pytest.approx(expected, abs=1e-7)
    calc.get_forces(atoms)  # which must not come from the old density
    assert calc.results["energy"] == pytest.approx(expected, abs=1e-7)


def test_only_a_change_of_what_is_computed_makes_a_new_program():
    mine = types.SimpleNamespace(weight=1.0, field=np.ones((9, 9, 9)))

    class Term(ofdft.AbstractTerm):
        def energy(self, density, prepared):
            return mine.weight * density.grid.inner(mine.field, density.rho)

    crystal = system(bulk("Al"), grid=(9, 9, 9))
    functional = ofdft.Functional(ofdft.TFvW(), Term())
    keys = [user_code_key(each, functional) for each in (crystal, crystal.scaled(1.1))]
    mine.weight += 1e-15
    keys.append(user_code_key(crystal, functional))
    mine.field[4, 4, 4] = 2
    keys.append(user_code_key(crystal, functional))
    assert keys[0] == keys[1] and len(set(keys)) == 3


def test_so_does_a_change_of_a_kohn_sham_functional_and_the_parameters_show_it():
    mine, crystal = types.SimpleNamespace(weight=1.0), system(bulk("Al"), cutoff=600)

    def xc(density):
        return mine.weight * lda(density)

    def look():
        return jax.tree.structure(ksdft.Problem(crystal, xc=xc)), KohnSham(xc=xc).todict()["xc"]

    first, same = look(), look()
    mine.weight = 0.9
    assert first == same and all(new != old for new, old in zip(look(), first, strict=True))


def test_kohn_sham_refuses_an_ion_that_is_not_periodic():
    with pytest.raises(ValueError, match="charge of 1"):
        KohnSham(charge=1).get_potential_energy(Atoms("H", cell=[8, 8, 8]))


def test_initial_charges_and_moments_need_their_setting():
    atoms = bulk("Al").repeat((2, 1, 1))
    atoms.set_initial_charges([0.5, -0.5])
    assert system(atoms).charge is None
    atoms.set_initial_charges([0.5, 0])
    for calc in (OFDFT(), KohnSham()):
        with pytest.raises(ValueError, match="charge=0.5"):
            calc.get_potential_energy(atoms)
    assert system(atoms, charge=0).num_electrons == 6
    atoms.set_initial_magnetic_moments([1, 0.5])
    with pytest.raises(ValueError, match="magnetisation=1.5"):
        OFDFT(charge=0).get_potential_energy(atoms)
    solid = system(atoms, charge=0, cutoff=300)
    with pytest.raises(ValueError, match="magnetisation=1.5"):
        ofdft.minimise(solid)
    np.testing.assert_allclose(ksdft.Problem(solid).moments, [1, 0.5])
    assert ksdft.Problem(solid, initial_magnetisation=0.4).moment == 0.4


@pytest.mark.parametrize(
    ("atoms", "settings", "cause"),
    [
        (Atoms("Al", cell=[8, 8, 8]), {"charge": 1}, "charge of 1.*pbc = True"),
        (fcc100("Al", (1, 1, 4), vacuum=9), {"charge": 0.1}, "charge of 0.1"),
        (Atoms("Al", cell=bulk("Al").cell), {}, r"axes \[0, 1, 2\]"),
        (fcc100("Al", (1, 1, 4), vacuum=2.5), {"kinetic": ofdft.LKT()}, r"vacuum=3.0, axis=\[2\]"),
        (fcc100("Al", (1, 1, 4), vacuum=3), {}, r"vacuum=3.8, axis=\[2\]"),
        (fcc100("Al", (1, 1, 4)), {}, "singular"),
        (Atoms(), {}, "no atoms"),
    ],
)
def test_images_that_matter_are_refused(atoms, settings, cause):
    with pytest.raises(ValueError, match=cause):
        OFDFT(**settings).get_potential_energy(atoms)


def test_the_advised_vacuum_is_enough_wherever_the_atoms_lie():
    slab = fcc100("Al", (1, 1, 4), vacuum=2.9)
    with pytest.raises(ValueError, match="vacuum=3.0"):
        require_isolated(slab, None)
    slab.center(vacuum=3.0, axis=[2])
    slab.translate([0, 0, -5])
    require_isolated(slab, 0)


@pytest.mark.parametrize("pbc", [[True, True, False], [False] * 3])
def test_a_dipole_is_judged_by_the_energy_of_its_images(pbc):
    atoms = Atoms("Al", [[1, 2, -0.3]], cell=[8, 8, 8], pbc=pbc)
    box = system(atoms, grid=(32,) * 3)

    def shifted_cloud(shift):
        side = 8 / BOHR
        offsets = (np.asarray(box.grid.points) - box.positions - shift + side / 2) % side - side / 2
        return 3 / np.pi**1.5 * np.exp(-(offsets**2).sum(-1))

    expected = 2 * np.pi * (3 * 0.4) ** 2 / (8 / BOHR) ** 3 / pbc.count(False) * HARTREE
    with pytest.raises(ValueError, match=f"about {1e3 * expected:.0f} meV"):
        require_weak_dipole(atoms, box, shifted_cloud([0, 0, 0.4]))
    require_weak_dipole(atoms, box, shifted_cloud([0.4 * pbc[0], 0, 0.1]))


@pytest.mark.parametrize(
    ("side", "settings"),
    [(4, {"cutoff": 1e30}), (4, {"cutoff": 1e300}), (1e6, {}), (4, {"grid": (2**30,) * 3})],
)
def test_a_grid_that_nothing_holds_is_refused(side, settings):
    with pytest.raises(MemoryLimitError, match="grid would have .* the limit is"):
        OFDFT(**settings).get_potential_energy(Atoms("Al", cell=[side] * 3, pbc=True))


def test_kohn_sham_names_an_empty_structure():
    with pytest.raises(ValueError, match="no atoms"):
        KohnSham().get_potential_energy(Atoms(cell=[4, 4, 4], pbc=True))
