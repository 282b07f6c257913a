import gc
import json
import weakref

import ase.io.cube
import ase.io.xsf
import jax
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.eos import calculate_eos
from ase.filters import FrechetCellFilter
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet
from ase.optimize import BFGS

from scfjax import ConvergenceError, ofdft
from scfjax.core.architecture import Architecture, assume
from scfjax.interop.ase import OFDFT
from scfjax.planewave import GoodwinNeedsHeine
from tests.reference import CASES, structure


def test_a_calculator_that_is_replaced_frees_its_grids_at_once():
    atoms = structure("gnh-al4")
    atoms.calc = OFDFT()
    atoms.get_potential_energy()
    assert not atoms.calc.get_spin_polarized() and OFDFT(magnetisation=1).get_spin_polarized()
    old = weakref.ref(atoms.calc)
    gc.disable()
    try:
        atoms.calc = OFDFT()
        assert old() is None
    finally:
        gc.enable()


def test_defaults_compute_in_float64_with_x64_off(tmp_path):
    atoms = structure("gnh-al4")
    with jax.enable_x64(False):
        atoms.calc = OFDFT()
        energy = atoms.get_potential_energy()
    assert energy == pytest.approx(CASES["gnh-al4/WGC99"]["energy_eV"], abs=8e-4)
    assert atoms.calc.solution.value.dtype == np.float64
    ase.io.write(tmp_path / "out.traj", atoms)
    assert ase.io.read(tmp_path / "out.traj").get_potential_energy() == energy


def test_a_failed_solve_leaves_no_energy():
    atoms = structure("gnh-al4")
    atoms.calc = OFDFT()
    atoms.get_potential_energy()
    atoms.calc.set(tol=1e-30)
    for _ in range(2):
        with pytest.raises(ConvergenceError):
            atoms.get_potential_energy()
    assert not atoms.calc.solution.converged and not atoms.calc.results


def test_bad_settings():
    with pytest.raises(TypeError, match="cuttoff"):
        OFDFT(cuttoff=600)
    with pytest.raises(ValueError, match="PBE"):
        OFDFT(xc="B3LYP")
    with pytest.raises(TypeError, match="kinetic"):
        OFDFT(kinetic=ofdft.WT)
    with pytest.raises(ValueError, match="no pseudopotential for Mg"):
        OFDFT().get_potential_energy(bulk("Mg"))


def scaled_by(x):
    return lambda s2: x / (1 + s2)


@pytest.mark.parametrize(
    "settings",
    [
        lambda x: {"kinetic": ofdft.WT(alpha=x)},
        lambda x: {"kinetic": ofdft.Enhancement(scaled_by(x))},
        lambda x: {"kinetic": ofdft.Enhancement(jax.tree_util.Partial(np.dot, np.full(9999, x)))},
        lambda x: {"solver": ofdft.LBFGS(search=ofdft.Wolfe(c2=x))},
        lambda x: {"pseudopotentials": {"Al": GoodwinNeedsHeine(radius=x)}},
        lambda x: {"extra": {"mine": scaled_by(x)}},
    ],
)
def test_settings_that_differ_in_a_number_differ_in_the_parameters(settings):
    first, same, other = (OFDFT(**settings(x)) for x in (0.8, 0.8, 0.8 + 1e-12))
    assert first.parameters == same.parameters != other.parameters
    assert json.dumps(first.todict()) != json.dumps(other.todict())
    assert first.todict().keys() == settings(0.8).keys()


def test_set_returns_what_is_new_and_the_parameters_make_the_calculator_again(tmp_path):
    given = {"kinetic": ofdft.WT(alpha=0.9), "grid": np.array([9, 9, 9]), "solver": ofdft.Auto()}
    calc = OFDFT(**given, pseudopotentials={"Al": GoodwinNeedsHeine(radius=1.2)})
    energy = calc.get_potential_energy(bulk("Al"))
    assert calc.set(**given, xc="auto") == {} and calc.results["energy"] == energy
    assert OFDFT(**json.loads(json.dumps(calc.todict()))).get_potential_energy(bulk("Al")) == energy
    calc.parameters.write(tmp_path / "saved")
    assert OFDFT(parameters=tmp_path / "saved").parameters == calc.parameters
    assert calc.set(**given, tol=1e-7) == {"tol": 1e-7} and not calc.results
    with pytest.raises(RuntimeError, match="energy first"):
        calc.get_pseudo_density()
    calc.parameters["charge"] = 0.1
    assert calc.set(charge=0.1) == {"charge": 0.1}
    with pytest.raises(TypeError, match="kinetic"):
        OFDFT(**OFDFT(kinetic=ofdft.Enhancement(scaled_by(1))).todict())


@pytest.mark.thorough
def test_relaxation_and_equation_of_state_without_recompiling(caplog):
    atoms = structure("gnh-al4-rattled")
    atoms.calc = OFDFT(grid=(18, 18, 18))
    atoms.get_forces(), atoms.get_stress()
    cold = atoms.calc.solution.stats["num_evals"]
    atoms.set_cell(atoms.cell * [1.02, 1, 0.99], scale_atoms=True)
    with jax.log_compiles():
        assert BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=1e-3, steps=50)
        assert atoms.calc.solution.stats["num_evals"] < cold
        volume, energy, _ = calculate_eos(atoms, npoints=7, eps=0.02).fit()
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(atoms.cell.lengths(), volume ** (1 / 3), atol=3e-3)
    assert volume ** (1 / 3) == pytest.approx(4.03, abs=0.01)
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(energy, abs=1e-4)


@pytest.mark.parametrize("ending", ["cube", "xsf"])
def test_density_files(ending, tmp_path):
    atoms = structure("gnh-al4-rattled")
    atoms.calc = OFDFT(grid=(18, 18, 18))
    atoms.get_potential_energy()
    density, path = atoms.calc.get_pseudo_density(), tmp_path / f"density.{ending}"
    assert density.mean() * atoms.get_volume() == pytest.approx(12)
    atoms.calc.write_density(path)
    with path.open() as file:
        if ending == "cube":
            stored = ase.io.cube.read_cube(file)["data"] / units.Bohr**3
        else:
            stored = ase.io.xsf.read_xsf(file, read_data=True)[0]
            density = np.pad(density, (0, 1), "wrap")
    np.testing.assert_allclose(stored, density, atol=1e-5)


@pytest.mark.slow
def test_a_picosecond_of_dynamics_conserves_energy():
    atoms = bulk("Al", a=4.03, cubic=True).repeat(3)
    atoms.calc = OFDFT(kinetic=ofdft.WT())
    thermalize_momenta(atoms, 600, rng=np.random.default_rng(0))
    steps = VelocityVerlet(atoms, 2 * units.fs).irun(500)
    energies = np.array([atoms.get_total_energy() for _ in steps]) / len(atoms)
    assert atoms.get_temperature() > 200
    assert abs(energies[-50:].mean() - energies[:50].mean()) < 5e-5
    assert np.abs(energies - energies[0]).max() < 1e-4


def test_on_a_tpu_the_calculator_says_that_it_needs_float64():
    atoms = bulk("Al")
    atoms.calc = OFDFT()
    with assume(Architecture("tpu", 16e9)), pytest.raises(NotImplementedError, match="TPU.*ASE"):
        atoms.get_potential_energy()
