import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk, molecule

import scfjax
from scfjax import ksdft, mixers
from scfjax.core import architecture

gpaw = pytest.importorskip("gpaw")
pytestmark = pytest.mark.gpaw


def plug_in(*args, **options):
    from scfjax.interop.gpaw import Mixer

    return Mixer(*args, **options)


def calculator(mixer, **options):
    return gpaw.GPAW(
        mode=gpaw.PW(250), mixer=mixer, txt=None, convergence={"density": 1e-5}, **options
    )


def test_a_solid_with_two_mixers_and_a_restart_file(tmp_path):
    atoms, found = bulk("Si"), []
    msbb = plug_in(mixers.MSBB(), precondition=False)
    for mixer in ({}, plug_in(), plug_in(mixers.MSR1()), msbb):
        atoms.calc = calculator(mixer, kpts=(2, 2, 2))
        found.append((atoms.get_potential_energy(), atoms.calc.get_number_of_iterations()))
    energies, iterations = np.transpose(found)
    np.testing.assert_allclose(energies, energies[0], atol=1e-4)
    assert iterations[1] <= iterations[0] and abs(iterations[2] - iterations[0]) <= 2
    assert atoms.calc.dft.scf_loop.mixer.state.memory.shares.shape == (2,)
    assert atoms.calc.dft.scf_loop.mixer.mixer.min_step_size == 0.025
    atoms.calc.write(tmp_path / "si.gpw")
    assert gpaw.GPAW(tmp_path / "si.gpw").get_potential_energy() == pytest.approx(energies[3])


def test_a_new_calculator_and_a_restart_keep_the_mixer(tmp_path):
    def used(calc):
        atoms = bulk("Si", a=5.45)
        atoms.calc = calc
        atoms.get_potential_energy()
        return str(calc.dft.scf_loop.mixer)

    first = calculator(plug_in(mixers.Broyden2()))
    assert "scfjax.mixers.Multisecant" in used(first.new(txt=None))
    assert "MSR1" in used(first.new(txt=None, mixer={}))
    first.get_potential_energy(bulk("Si"))
    first.write(tmp_path / "si.gpw")
    assert "MSR1" in used(gpaw.GPAW(tmp_path / "si.gpw"))
    restarted = gpaw.GPAW(tmp_path / "si.gpw", mixer=plug_in())
    assert "scfjax.mixers.Auto" in str(restarted.dft.scf_loop.mixer)
    assert "scfjax.mixers.Auto" in used(restarted)
    assert "scfjax.mixers.Auto" in used(restarted.new(txt=None))


def test_spin_through_the_steps_of_a_relaxation():
    found = []
    for mixer in ({}, plug_in()):
        atoms = molecule("O2", vacuum=2.0, pbc=True)
        atoms.calc = calculator(mixer)
        for _ in range(2):
            atoms.positions += 0.002 * atoms.get_forces()
        found.append([atoms.get_potential_energy(), atoms.get_magnetic_moment()])
    np.testing.assert_allclose(*found, atol=1e-3)
    assert found[1][1] == pytest.approx(2, abs=0.01)


class Learned(ksdft.AbstractScreening):
    network: eqx.nn.MLP

    def screen(self, charge, bands):
        q2 = self.grid.q_squared
        factor = 1 + 0.1 * jnp.tanh(jnp.vectorize(self.network)(q2))
        return self.grid.convolve(factor * q2 / (q2 + 4 * jnp.pi * bands.ldos.mean()), charge)


def test_a_saved_mixer_of_ksdft(tmp_path):
    def mixer(seed):
        network = eqx.nn.MLP("scalar", "scalar", 4, 1, key=jax.random.key(seed))
        return mixers.Auto(preconditioner=Learned(network), weight=ksdft.LongWaves())

    scfjax.save(tmp_path / "mine.npz", mixer(0))
    atoms, found = bulk("Si"), []
    for each in ({}, plug_in(scfjax.load(tmp_path / "mine.npz", like=mixer(1)))):
        atoms.calc = calculator(each)
        found.append((atoms.get_potential_energy(), atoms.calc.get_number_of_iterations()))
    (reference, theirs), (energy, ours) = found
    assert energy == pytest.approx(reference, abs=1e-4) and ours <= theirs + 2


def test_the_parts_of_ksdft_see_up_and_down_on_gpaws_grid():
    from scfjax.interop.gpaw.defaults import with_defaults

    cell, shape = 2 * np.pi * np.eye(3), (8, 8, 8)
    wave = np.broadcast_to(np.cos(np.arange(8) * np.pi / 4), shape)
    vector = {"density": np.stack([wave, 3 * wave]), "atoms": np.ones((2, 1))}
    given = mixers.Auto(preconditioner=ksdft.Kerker(wavevector=2.0), weight=ksdft.LongWaves())
    mixer = with_defaults(given, cell, shape, True)
    screened = mixer.preconditioner(vector, np.ones(shape))["density"]
    np.testing.assert_allclose(screened, [wave / 5, 3 * wave], atol=1e-12)
    weighted = mixer.weight(vector)["density"] / (np.pi / 4) ** 3
    kernel = 0.1 + 4 * np.pi / 1.03
    np.testing.assert_allclose(weighted, [kernel * wave, 3 / np.pi * wave], atol=1e-12)
    ours, default = (mixers.Auto(preconditioner=x) for x in (ksdft.Polarisable(), None))
    assert eqx.tree_equal(*(with_defaults(x, cell, shape, True) for x in (ours, default)))


def first_density_error(mixer):
    calc = gpaw.GPAW(mode=gpaw.PW(150), mixer=mixer, txt=None)
    steps = calc.iconverge(bulk("Si"))
    next(steps)
    return next(steps).dens.error


def test_the_density_error_is_gpaws_own():
    ours = first_density_error(plug_in(mixers.Linear(), precondition=False))
    assert ours == pytest.approx(first_density_error("no-mixing"), rel=1e-10)


@pytest.mark.parametrize(("platform", "moved_to"), [("gpu", None), ("tpu", "cpu")])
def test_a_device_without_complex128_leaves_the_mixing_to_the_cpu(platform, moved_to):
    seen = []

    def watch(residual):
        device = getattr(jax.config.jax_default_device, "platform", None)
        seen.append((device, residual["density"].dtype))
        return residual

    with architecture.assume(architecture.Architecture(platform, 16e9)), jax.enable_x64(False):
        first_density_error(plug_in(mixers.Linear(preconditioner=watch), precondition=False))
    assert seen == [(moved_to, np.float64)]


def test_a_tpu_with_no_cpu_beside_it_is_refused(monkeypatch):
    def no_cpu(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", no_cpu)
    tpu = architecture.Architecture("tpu", 16e9)
    with architecture.assume(tpu), pytest.raises(RuntimeError, match="Add cpu to JAX_PLATFORMS"):
        first_density_error(plug_in())


def test_refusals():
    with pytest.raises(NotImplementedError, match="noncollinear"):
        plug_in().build(ncomponents=4, xp=np)
    with pytest.raises(NotImplementedError, match="legacy"):
        calculator(plug_in(), legacy_gpaw=True).get_potential_energy(bulk("Si"))
    code = "import gpaw, sys; sys.modules['gpaw.mixer.base'] = None; import scfjax.interop.gpaw"
    older = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "needs GPAW 26.11" in older.stderr
