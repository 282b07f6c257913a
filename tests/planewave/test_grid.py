import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.integrate import quad

from scfjax.planewave import AppelbaumHamann, GoodwinNeedsHeine, Grid, System, Tabulated, ions
from scfjax.planewave.grid import fast_size
from scfjax.planewave.lindhard import lindhard_remainder
from tests.reference import CASES, structure
from tests.systems import small_crystal

CELL = small_crystal().cell


def test_cutoff_gives_the_grids_of_profess():
    from scfjax.interop.ase import system

    for name in ("al4/WT", "gnh-al4/WT", "al48-slab/WGC99-vac", "al1848-rattled/WGC99"):
        assert list(system(structure(name.split("/")[0]), cutoff=600).shape) == CASES[name]["grid"]
    assert [fast_size(n) for n in (11, 13, 17, 97, 121)] == [12, 14, 18, 98, 125]


@pytest.mark.parametrize("shape", [(8, 9, 10), (9, 8, 7)])
def test_derivatives_of_a_plane_wave_on_a_triclinic_cell(shape):
    grid = Grid(CELL, shape)
    q = 2 * np.pi * np.linalg.inv(CELL) @ [2, -1, 3]
    phase = grid.points @ q
    np.testing.assert_allclose(
        grid.gradient(jnp.sin(phase)), q[:, None, None, None] * np.cos(phase), atol=1e-12
    )
    np.testing.assert_allclose(
        grid.convolve(grid.q_squared, jnp.sin(phase)), q @ q * np.sin(phase), atol=1e-11
    )


def test_quadratic_form_is_a_convolution_to_second_order():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 4, 5, 6))

    @jax.jit
    def form(cell, a, b):
        grid = Grid(cell, (4, 5, 6))
        return grid.quadratic_form({(0, 0): grid.q_squared, (0, 1): grid.coulomb}, a, b)

    grid = Grid(CELL, (4, 5, 6))
    plain = a * (grid.convolve(grid.q_squared, a) / 2 + grid.convolve(grid.coulomb, b))
    np.testing.assert_allclose(form(CELL, a, b), grid.integrate(plain), rtol=1e-12)
    check_grads(form, (jnp.asarray(CELL), a, b), order=2, modes=["rev"])


def test_lindhard_function():
    eta = np.array([0.05, 0.249, 0.251, 0.9, 1.1, 3.9, 4.1, 10])
    f = 0.5 + (1 - eta**2) / (4 * eta) * np.log(np.abs((1 + eta) / (1 - eta)))
    np.testing.assert_allclose(lindhard_remainder(eta), 1 / f - 3 * eta**2 - 1, rtol=1e-9)
    limits = jnp.array([0.0, 1.0, 1e6])
    np.testing.assert_allclose(lindhard_remainder(limits), [0, -2, -1.6], atol=1e-9)
    assert np.isfinite(jax.vmap(jax.grad(lindhard_remainder))(limits)).all()


def test_built_in_potentials_follow_their_formulas():
    q = np.array([0.1, 0.7, 2.5])
    z, a, r, cut = 3, 0.1107, 1.150, 3.5
    bracket = (z - a * r) * np.cos(q * r) + a / q * np.sin(q * r)
    aluminium = GoodwinNeedsHeine()
    np.testing.assert_allclose(
        aluminium(q), -4 * np.pi / q**2 * bracket * np.exp(-((q / cut) ** 6))
    )
    assert aluminium(jnp.array(0.0)) == pytest.approx(2 * np.pi * (z * r**2 - 2 * a * r**3 / 3))

    from scipy.special import erf

    def silicon(r):
        return -4 * erf(0.6102**0.5 * r) / r + (3.042 - 1.372 * r**2) * np.exp(-0.6102 * r**2)

    q = np.array([0.0, 0.7, 2.5])
    exact = [
        quad(lambda r, k=k: 4 * np.pi * r * (r * silicon(r) + 4) * np.sinc(k * r / np.pi), 0, 12)[0]
        for k in q
    ]
    mesh = np.geomspace(1e-4, 60, 900)
    for potential in (AppelbaumHamann(), Tabulated.from_radial(mesh, silicon(mesh), 4)):
        np.testing.assert_allclose(potential.short_range(q), exact, rtol=2e-6)


@pytest.mark.parametrize("shape", [(12, 12, 12), (4, 5, 9)])
def test_ewald_gives_the_madelung_constant_of_fcc(shape):
    cell = 3.8 * (1 - np.eye(3))
    found = jax.jit(ions)(System(cell, [[0.3, 0.1, 0.2]], ["Al"], grid=shape))
    radius = (3 * abs(np.linalg.det(cell)) / (4 * np.pi)) ** (1 / 3)
    assert found.energy == pytest.approx(-0.895873615195 * 9 / radius, rel=1e-9)


@given(st.lists(st.floats(-20, 20), min_size=3, max_size=3))
def test_ewald_does_not_depend_on_the_origin(shift):
    system = small_crystal()
    moved = jax.jit(ions)(system.moved(system.positions + np.array(shift)))
    assert moved.energy == pytest.approx(float(jax.jit(ions)(system).energy), abs=1e-8)


@pytest.mark.parametrize(
    ("cell", "positions", "options", "cause"),
    [
        (np.eye(3) * 7, [[0, 0, 0], [6.9, 0, 0]], {}, "Atoms 0 .Al. and 1 .Al. overlap"),
        (np.eye(3) * 7, [[1, 1, 1], [1, 1, 1]], {}, "Atoms 0 .Al. and 1 .Al. overlap"),
        (np.eye(3) * 7, [[0, 0, 0], [np.nan, 0, 0]], {}, "atom 1 .Al. is NaN"),
        (np.ones((3, 3)), [[0, 0, 0], [3, 0, 0]], {}, "singular"),
        (np.zeros((3, 3)), [[0, 0, 0], [3, 0, 0]], {}, "singular"),
        (np.eye(3) * 7, [[0, 0, 0]], {}, r"shape \(2, 3\)"),
        (np.eye(3) * 7, [[0, 0, 0], [3, 0, 0]], {"cutoff": -1}, "cutoff"),
        (np.eye(3) * 7, [[0, 0, 0], [3, 0, 0]], {"cutoff": 9, "grid": (8, 8, 8)}, "not both"),
        (np.eye(3) * 7, [[0, 0, 0], [3, 0, 0]], {"pseudopotentials": {}}, "for Al"),
    ],
)
def test_bad_structures_are_refused_with_the_cause(cell, positions, options, cause):
    with pytest.raises(ValueError, match=cause):
        System(cell, positions, ["Al", "Al"], **options)
