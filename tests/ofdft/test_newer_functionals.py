"""The functionals that came after WGC99 and HC, finite temperature, and charged cells."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from ase.units import GPa
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import expit

from scfjax import ofdft
from scfjax.interop.ase import OFDFT, system
from scfjax.planewave import BOHR, HARTREE, Density
from tests.reference import pseudo_file, structure
from tests.systems import difference, small_crystal

SYSTEM = small_crystal()
thorough, slow = pytest.mark.thorough, pytest.mark.slow
# DFTpy 2.2 on al4-rattled with al.lda.recpot, LDA and 21³ points, in eV. It does not converge
# PGSL, LWT or LMGP well, so those are its energies of our density, on a ladder of ratio 1.02.
DFTPY = {
    "LKT": (ofdft.LKT(), -232.03543),
    "PG1": (ofdft.PauliGaussian(1.0, None), -232.79866),
    "PGSL": (ofdft.PauliGaussian(), -231.35641),
    "stabilised": (ofdft.StabilisedWT(), -231.66000),
    "SM": (ofdft.SmargiassiMadden(), -232.32326),
    "Perrot": (ofdft.Perrot(), -231.51693),
    "MGP": (ofdft.MGP(), -231.55820),
    "MGP, printed": (ofdft.MGP(0.3, 0.4, revised=False), -231.52188),
    "revHC": (ofdft.RevHC(), -232.74195),
    "LWT": (ofdft.LWT(), -231.54310),
    "LMGP": (ofdft.LMGP(), -231.71061),
}


def rattled(**settings):
    atoms, files = structure("al4-rattled"), {"Al": pseudo_file("al.lda.recpot")}
    atoms.calc = OFDFT(pseudopotentials=files, grid=(21,) * 3, **settings)
    return atoms


@thorough
@pytest.mark.parametrize(("kinetic", "expected"), DFTPY.values(), ids=DFTPY)
def test_energies_are_dftpys(kinetic, expected):
    atoms, per_atom = rattled(kinetic=kinetic), 5e-3 if hasattr(kinetic, "rungs") else 5e-4
    assert atoms.get_potential_energy() == pytest.approx(expected, abs=4 * per_atom)
    assert atoms.calc.solution.stats["num_evals"] <= 20


@thorough
def test_a_charged_cell_has_dftpys_energy():
    atoms = rattled(kinetic=ofdft.WT(), charge=1)
    assert atoms.get_potential_energy() == pytest.approx(-239.73411, abs=1e-4)
    assert atoms.calc.get_pseudo_density().mean() * atoms.get_volume() == pytest.approx(11)
    with pytest.raises(ValueError, match="charge"):
        small_crystal(charge=6)


@thorough
def test_xwm_has_the_energy_of_abacus():
    atoms = bulk("Al", a=7.502411145 * BOHR)
    files = {"Al": pseudo_file("al.lda.lps")}
    atoms.calc = OFDFT(kinetic=ofdft.XWM(), pseudopotentials=files, grid=(18,) * 3)
    assert atoms.get_potential_energy() == pytest.approx(-57.95602, abs=1e-4)


@slow
def test_xwm_has_the_volume_and_bulk_modulus_of_profess_ad():
    volume = 16.524
    atoms = bulk("Al", a=(4 * volume) ** (1 / 3))
    crystal = system(atoms, {"Al": pseudo_file("al.gga.recpot")}, cutoff=2000)

    def energy(v):
        scaled = crystal.scaled((v / volume) ** (1 / 3))
        return ofdft.minimise(scaled, ofdft.Functional(ofdft.XWM(), "PBE"), tol=1e-9).energy

    below, middle, above = (float(energy(volume + x)) * HARTREE for x in (-0.05, 0, 0.05))
    curvature = (above - 2 * middle + below) / 0.05**2
    assert abs(above - below) / 0.1 / curvature < 0.005  # Å³ from the minimum
    assert volume * curvature / GPa == pytest.approx(76.50, abs=0.1)


def with_reference(kinetic):
    needs_one = hasattr(kinetic, "reference_density")
    return type(kinetic)(reference_density=0.0272) if needs_one else kinetic


EACH = {name: kinetic for name, (kinetic, _) in DFTPY.items()} | {"XWM": ofdft.XWM()}


def each(*in_ci):
    return [
        pytest.param(kinetic, id=name, marks=thorough if name in in_ci else slow)
        for name, kinetic in EACH.items()
    ]


@pytest.mark.parametrize("kinetic", each("PGSL", "SM", "LMGP"))
def test_a_slab_converges_with_no_settings(kinetic):
    atoms = structure("al4-slab")
    steps = 100 if isinstance(kinetic, ofdft.RevHC) else 70  # Rounding moves its count by half.
    atoms.calc = OFDFT(kinetic=with_reference(kinetic), max_steps=steps)
    assert -58.6 < atoms.get_potential_energy() / len(atoms) < -56.5
    density = atoms.calc.get_pseudo_density()
    assert density.min() < 1e-3 * density.max()


@slow
@pytest.mark.parametrize("kinetic", EACH.values(), ids=EACH)
def test_so_does_one_with_30_angstrom_of_vacuum(kinetic):
    atoms = structure("al4-slab")
    atoms.center(vacuum=15, axis=2)
    atoms.calc = OFDFT(kinetic=with_reference(kinetic), max_steps=100)
    assert -58.6 < atoms.get_potential_energy() / len(atoms) < -56.5


@pytest.mark.parametrize("kinetic", each("XWM"))
def test_forces_and_stress_with_spin_charge_and_temperature(kinetic):
    crystal = small_crystal(magnetisation=0.5, charge=0.3)
    functional = ofdft.Functional(kinetic, temperature=0.05)
    move, strain = (np.random.default_rng(0).normal(size=shape) for shape in ((2, 3), (3, 3)))

    def solve(t):
        changed = crystal.moved(crystal.positions + t * move).strained(0.1 * t * strain)
        return ofdft.minimise(changed, functional, tol=1e-8)

    state = crystal, functional, solve(0.0).value
    slope = 0.1 * np.vdot(ofdft.stress(*state), strain) * crystal.grid.volume
    slope -= np.vdot(ofdft.forces(*state), move)
    assert slope == pytest.approx(difference(lambda t: solve(t).energy, 0.0), abs=2e-6)


@thorough
def test_an_own_factor_is_differentiated_as_a_closure_and_as_a_network():
    def energy(kinetic):
        return ofdft.minimise(SYSTEM, kinetic, tol=1e-9).energy

    def own(mu):
        return energy(ofdft.Enhancement(lambda s2, q: jnp.exp(-mu * s2) + q * q / 4, True))

    value, slope = jax.jit(jax.value_and_grad(own))(1.0)
    assert value == pytest.approx(float(energy(ofdft.PauliGaussian(1.0))), abs=1e-10)
    expected = difference(lambda mu: energy(ofdft.PauliGaussian(mu)), 1.0)
    assert slope == pytest.approx(expected, abs=1e-7)

    key = jax.random.key(0)
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, jax.nn.softplus, key=key)
    slopes = eqx.filter_jit(eqx.filter_grad(lambda n: energy(ofdft.Enhancement(n))))(network)

    def shifted(x):
        bias = network.layers[1].bias + x
        return energy(ofdft.Enhancement(eqx.tree_at(lambda n: n.layers[1].bias, network, bias)))

    assert slopes.layers[1].bias[0] == pytest.approx(difference(shifted, 0.0), abs=1e-7)


def test_a_factor_must_give_one_number():
    with pytest.raises(TypeError, match="function of s²"):
        ofdft.Enhancement(1.3)
    with pytest.raises((TypeError, ValueError), match="enhancement factor"):
        ofdft.minimise(SYSTEM, ofdft.Enhancement(lambda s2: jnp.ones(2)))


def free_energy_of_the_gas(rho, temperature):
    """Per volume, as μρ less the pressure."""

    def moment(power, mu):
        def integrand(k):
            return k**power * expit((mu - k * k / 2) / temperature) / np.pi**2

        edges = np.sqrt(2 * np.maximum(max(mu, 0) + temperature * np.array([-40, 0, 40]), 0))
        return quad(integrand, 0, edges[2], points=edges[:2], epsabs=0, epsrel=1e-12, limit=200)[0]

    mu = brentq(lambda mu: moment(2, mu) - rho, -40 * temperature, 1, xtol=1e-15)
    return mu * rho - moment(4, mu) / 3


@pytest.mark.parametrize("temperature", [1e-3, 0.01, 0.3, 30.0, 1e6])
def test_the_free_energy_of_the_uniform_gas(temperature):
    terms, grid = ofdft.Functional(ofdft.TF(), temperature=temperature).terms, SYSTEM.grid

    @jax.jit
    def energy(rho):
        density, kinetic = Density(grid, jnp.full(grid.shape, rho)), terms["kinetic"]
        return kinetic.pauli(density, None) + terms["thermal"].energy(density, None)

    expected = free_energy_of_the_gas(0.03, temperature)
    assert energy(0.03) / grid.volume == pytest.approx(expected, rel=1e-8)


@thorough
def test_a_hot_cell_gives_its_free_energy():
    def solve(temperature):
        atoms = structure("gnh-al4")
        atoms.calc = OFDFT(kinetic=ofdft.TFvW(), temperature=temperature, max_steps=15)
        return atoms.get_potential_energy(force_consistent=True)

    cold, fermi = solve(None), 11.7  # eV
    assert solve(0.0) == pytest.approx(cold, abs=1e-9)
    assert solve(0.5) - cold == pytest.approx(-12 * np.pi**2 / 4 * 0.5**2 / fermi, rel=0.05)
    assert solve(1000.0) < -12 * 1000 * 7  # T (ln(λ³ρ/2) - 1) for each electron


@thorough
def test_a_factor_may_be_written_in_s_and_is_read_afresh():
    def factor(s2):
        return 1 / jnp.cosh(a * jnp.sqrt(s2))

    for a in (1.3, 0.7):
        own, built_in = (
            ofdft.minimise(SYSTEM, k) for k in (ofdft.Enhancement(factor), ofdft.LKT(a))
        )
        assert own.energy == pytest.approx(float(built_in.energy), abs=1e-10)
