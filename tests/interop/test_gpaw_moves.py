"""The start and the history after a move, beside GPAW's own start and mixer."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

gpaw = pytest.importorskip("gpaw")
pytestmark = pytest.mark.gpaw

from scfjax.interop.gpaw import Mixer  # noqa: E402
from scfjax.interop.gpaw.free_atoms import overlapping_atoms  # noqa: E402

TIMES = 0.0, 0.7, 1.0, 1.9, 2.2, 3.0


def silicon(time, strain=0.0):
    """Its first atom leaves the cell between the times 1.9 and 2.2, and is wrapped back."""
    atoms = bulk("Si")
    atoms.positions[0] = (2 - time) * np.array([0.02, 0.015, 0.01])
    atoms.set_cell(atoms.cell * (1 + time * strain * np.array([1, -0.5, 0.3])), scale_atoms=True)
    atoms.wrap(eps=0)
    return atoms


def calculator(mixer, mode="pw"):
    mode = gpaw.PW(250) if mode == "pw" else mode
    settings = {"kpts": (2, 1, 1), "gpts": (16, 16, 16), "symmetry": "off", "txt": None}
    return gpaw.GPAW(mode=mode, mixer=mixer, **settings)


def forces_and_count(calc, atoms):
    return calc.get_forces(atoms), calc.get_number_of_iterations()


@pytest.mark.parametrize(("mode", "strain"), [("pw", 0.0), ("pw", 0.002), ("lcao", 0.002)])
def test_uneven_steps_take_half_the_iterations_for_the_same_forces(mode, strain):
    ours, theirs = calculator(Mixer(), mode), calculator("msr1", mode)
    found = [forces_and_count(ours, silicon(time, strain)) for time in TIMES]
    theirs.get_potential_energy(silicon(TIMES[-2], strain))
    forces, count = forces_and_count(theirs, silicon(TIMES[-1], strain))
    np.testing.assert_allclose(found[-1][0], forces, atol=1e-4)
    assert max(n for _, n in found[-2:]) <= count / 2


def test_secants_are_kept_over_a_move_but_not_over_a_jump():
    calc = calculator(Mixer())
    for time in TIMES[:3]:
        calc.get_potential_energy(silicon(time))
    secants = calc.dft.scf_loop.mixer.state.memory.secants
    residuals = calc.get_number_of_iterations() - 1
    assert secants.ring.count > secants.own == residuals - 1  # none leads here from the last map

    unrelated = silicon(0.0)
    unrelated.positions[1] += [0.6, 0.1, -0.2]
    energy, driver = calc.get_potential_energy(unrelated), calc.dft.scf_loop.mixer
    assert energy == pytest.approx(calculator("msr1").get_potential_energy(unrelated), abs=1e-5)
    secants = driver.state.memory.secants
    assert secants.ring.count == secants.own and not driver.past.points


def test_a_strain_that_lowers_the_symmetry_starts_afresh():
    stretched, found = bulk("Si"), []
    stretched.set_cell(stretched.cell * [1, 1, 1.01], scale_atoms=True)
    for mixer in Mixer(), "msr1":
        calc = gpaw.GPAW(mode=gpaw.PW(250), gpts=(16, 16, 16), mixer=mixer, txt=None)
        found.append([calc.get_potential_energy(atoms) for atoms in (bulk("Si"), stretched)])
    np.testing.assert_allclose(*found, atol=1e-5)


def test_the_free_atoms_are_those_that_gpaw_starts_from():
    from gpaw.dft import DFT

    atoms = Atoms("NSi", [[0, 0, 0], [1.1, 1, 1.2]], cell=[4, 4, 4], pbc=True, magmoms=[-2, 1])
    dft = DFT(atoms, mode="lcao", gpts=(20, 20, 20), txt=None, converge=False)
    found = overlapping_atoms(dft, atoms.get_initial_magnetic_moments())
    start = dft.density.nt_sR.data
    np.testing.assert_allclose(found.data, start, atol=0.01 * start.max())
