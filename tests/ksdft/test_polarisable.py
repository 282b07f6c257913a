"""The learned preconditioner, and the response of the bands that it is built on."""

import equinox as eqx
import jax
import numpy as np
import pytest
from ase.build import bcc100, bulk
from hypothesis import given
from hypothesis import strategies as st

from scfjax import ksdft, mixers
from scfjax.core.algebra import fermi, tree
from scfjax.ksdft.cycle import level_shift
from scfjax.ksdft.preconditioners.half_grid import HalfGrid
from scfjax.ksdft.preconditioners.susceptibility import Susceptibility
from scfjax.planewave import Grid
from scfjax.suites import solids
from scfjax.suites.suite import read_data
from tests.solids import small

GRID = Grid(np.diag([3.0, 3.0, 40.0]), (2, 2, 160))
HALF = HalfGrid(GRID, None)
WIDTH = 0.02


def wire(potential, fermi_levels, bands):
    """The orbitals and levels of electrons that move along z alone, on the half grid."""
    n = HALF.coarse.shape[2]
    kinetic = np.fft.ifft((2 * np.pi * np.fft.fftfreq(n, 40 / n)) ** 2 / 2).real
    matrix = kinetic[np.subtract.outer(np.arange(n), np.arange(n))] + np.diag(potential)
    levels, vectors = np.linalg.eigh(matrix)
    values = np.tile(vectors.T[:bands], 4) / 2
    values = np.broadcast_to(values[:, None], (len(fermi_levels), 1, bands, 1, 4 * n))
    return values.astype(np.float32), levels[:bands] - np.reshape(fermi_levels, (-1, 1, 1))


def along(grid):
    return np.arange(grid.shape[2]) * 40 / grid.shape[2]


WELL = 1 - np.exp(-(((along(HALF.coarse) - 20) / 8) ** 4))


@eqx.filter_jit
def step(values, levels, residual, fixed=False, response=None):
    bands = Susceptibility(HALF.coarse, values, levels, 1 + 0 * levels, WIDTH, fixed)
    return (response or ksdft.Response()).step(HALF, bands, residual)


def test_the_susceptibility_is_the_slope_of_the_density():
    values, levels = wire(WELL, [0.2], bands=6)
    psi, u = np.float64(values[0, 0, :, 0]), np.random.default_rng(0).normal(size=values.shape[-1])
    count = fermi.occupations(levels, 0.0, WIDTH).sum()

    def density(size):
        matrix = fermi.density_matrix(np.diag(levels[0, 0]) + size * psi * u @ psi.T, count, WIDTH)
        return np.sum(psi * (matrix @ psi), 0) / HALF.coarse.volume_element

    chi = Susceptibility(HALF.coarse, values, levels, 1 + 0 * levels, WIDTH, False)
    expected = (density(-1e-4) - density(1e-4)) / 2e-4
    found = chi(u.reshape(HALF.coarse.shape)).ravel()
    np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def test_levels_that_are_about_to_move_screen_as_if_they_were_hotter():
    values, levels = wire(WELL, [0.2], bands=6)
    u = np.random.default_rng(0).normal(size=HALF.coarse.shape)

    def chi(temperature, shift):
        arrays = values, levels, 1 + 0 * levels
        return Susceptibility(HALF.coarse, *arrays, temperature, False, level_shift=shift)(u)

    np.testing.assert_array_equal(chi(WIDTH, 4 * WIDTH), chi(WIDTH, 0.0))
    np.testing.assert_allclose(chi(WIDTH, 15 * WIDTH), chi(3 * WIDTH, 0.0), atol=1e-6)


def test_the_level_shift_of_one_wave_is_its_thomas_fermi_potential():
    q = 6 * np.pi / 40
    wave = np.broadcast_to(np.cos(q * along(GRID)), GRID.shape)
    expected = 4 * np.pi * np.exp(-(q**2)) / (q**2 + 0.3) / np.sqrt(2)
    assert level_shift(GRID, np.stack([3 * wave, -2 * wave])) == pytest.approx(expected)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_two_metals_that_trade_charge_across_a_vacuum(seed):
    """The first cycle nearly empties the lithium, so its bands lie far from the Fermi level."""
    entry = read_data("solids")["Al|Li"]
    moves = np.random.default_rng(seed).normal(size=(12, 1)) * [0, 0, 0.01]
    problem = solids.build(entry | {"positions": entry["positions"] + moves})
    assert ksdft.solve(problem, energy_tol=5e-10).stats["num_evals"] <= 13


def test_a_uniform_ferromagnet_has_the_closed_form():
    """With a network that gives zeros, so that all its factors are 1, and `spin_share` is ½."""
    widths, mu, q = np.linspace(0.1, 0.8, 8), np.array([0.15, 0.25]), 2 * np.pi / 40
    numbers = ksdft.Response(
        spin_gain=0.2, network=ksdft.Network([np.zeros((6, 8))], np.log(widths))
    )
    wave, amplitudes = np.broadcast_to(np.cos(q * along(GRID)), GRID.shape), np.array([1.0, -3.0])
    residual = np.multiply.outer(amplitudes, wave)
    found = step(*wire(0 * WELL, mu, bands=25), residual, response=numbers)
    levels = (q * np.arange(-12, 13)) ** 2 / 2
    filled = fermi.occupations(levels, mu[:, None], WIDTH)
    is_full = np.maximum(levels[1:], levels[:-1]) < mu[:, None] - 5 * WIDTH  # below the window
    lindhard = -np.sum(~is_full * np.diff(filled) / np.diff(levels), 1) / GRID.volume
    rho, (reach, fade, (long, short)) = (
        2 * filled.sum(1) / GRID.volume,
        np.split(widths * q**2, [3, 6]),
    )
    kernels = -np.expm1(-reach / numbers.bound_wavevector**2)
    kernels /= (1 + fade / numbers.soft_wavevector**2) ** 2
    chi = lindhard + numbers.polarisability * (rho / 0.1) ** numbers.power * kernels.sum() / 2
    b = np.sqrt(0.35 * (rho + 3e-3) ** (-2 / 3))
    f = -np.outer(b, b) * (0.5 + np.eye(2)) * (1 / (1 + long) ** 2 + (short / (1 + short)) ** 2)
    screen = np.linalg.inv(np.eye(2) + 4 * np.pi / q**2 * np.outer(chi, [1, 1]))
    expected = (np.eye(2) - numbers.exchange_gain * screen * chi @ f) @ screen @ amplitudes
    expected += numbers.spin_gain * (expected - expected.mean())
    np.testing.assert_allclose(found, np.multiply.outer(expected, wave), atol=0.002)


def test_the_higher_bands_are_symmetric_and_positive_and_keep_the_charge():
    @jax.jit
    def matrices(values, levels):
        grid, units = HALF.coarse, np.eye(len(WELL))[:, None, None, None]
        bands = Susceptibility(grid, values, levels, 1 + 0 * levels, WIDTH, False)
        units = grid.fft(np.broadcast_to(units, (len(WELL), 1, *grid.shape)))
        parts = ksdft.Response().local_parts(grid, bands)
        return [grid.ifft(jax.vmap(part)(units)).mean((1, 2, 3)) for part in parts]

    chi, f = map(np.float64, matrices(*wire(WELL, [0.2], bands=8)))
    for matrix in (chi, -f):
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-5 * matrix.max())
        assert np.linalg.eigvalsh(matrix).min() > -1e-4 * matrix.max()
    np.testing.assert_allclose(chi.sum(0), 0, atol=1e-4 * chi.max())


@given(st.integers(0, 1000), st.booleans())
def test_a_slab_keeps_its_charge_and_a_fixed_moment_and_its_vacuum_stays_empty(seed, fixed):
    rng, slab = np.random.default_rng(seed), np.exp(-(((along(GRID) - 20) / 6) ** 4))
    residual = rng.normal(size=(2, *GRID.shape)) * slab
    residual -= slab * residual.sum((1, 2, 3), keepdims=True) / (4 * slab.sum())
    found = np.asarray(step(*wire(WELL, rng.uniform(0.05, 0.3, 2), bands=8), residual, fixed))
    np.testing.assert_allclose(found.sum((1, 2, 3)) if fixed else found.sum(), 0, atol=1e-10)
    assert abs(found[..., :8].mean((1, 2))).max() < 1e-3 * abs(found).max()


@pytest.mark.thorough
def test_symmetry_leaves_the_step_as_it_is():
    problem = small(bulk("Si"), cutoff=4.0, kpoints=(3, 3, 3), symmetry=True)
    steps, atoms = [], ksdft.overlapping_atoms(problem)  # with long waves to screen
    for each in (problem, problem.unfolded()):
        output, bands = each.evaluate(atoms)
        steps.append(eqx.filter_jit(ksdft.Polarisable(each))(output - atoms, bands))
    # The half grid's aliasing has not quite the crystal's symmetry.
    assert tree.norm(steps[0] - steps[1]) < 0.02 * tree.norm(steps[0])
    assert tree.norm(steps[0] - output + atoms) > 0.1 * tree.norm(steps[0])
    with pytest.raises(ValueError, match="needs the map's problem"):
        jax.eval_shape(lambda: ksdft.Polarisable(problem)(output, bands))


def test_it_takes_a_problem_and_a_solve_gives_it_its_own():
    problem = small(bulk("Si"), cutoff=3.0, kpoints=(3, 3, 3), symmetry=True)
    with pytest.raises(TypeError, match=r"ksdft\.Problem"):
        ksdft.Polarisable(problem.system)
    with pytest.raises(TypeError, match=r"problem\.system"):
        ksdft.LDOS(problem)
    numbers = ksdft.Response(spin_gain=0.1)
    mixer = mixers.Auto(preconditioner=ksdft.Polarisable(problem, numbers))
    found = jax.eval_shape(lambda: ksdft.solve(problem.unfolded(), mixer).aux.eigenvalues)
    assert found.shape[1] == 14


@pytest.mark.slow
def test_no_band_is_missing_where_the_start_cuts_a_d_shell_short():
    atoms = bcc100("W", (1, 1, 4), vacuum=3.5)
    options = {"kpoints": (3, 3, 1), "temperature": 0.005, "xc": "PBE", "symmetry": True}
    problem = small(atoms, 14.7, {"W": "gth-pbe"}, **options)
    first = ksdft.solve(problem, mixers.Linear(), max_steps=1, throw=False).aux
    exact = problem.evaluate(problem.y0)[1]
    np.testing.assert_allclose(first.occupations, exact.occupations, atol=0.05)
    assert ksdft.solve(problem, energy_tol=5e-11).stats["num_evals"] <= 9
