"""The program that an accelerator gets, traced and run on whatever is at hand."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from jax.extend.core import jaxprs_in_params
from scipy.optimize import brentq
from scipy.special import expit

import scfjax
from scfjax import ksdft
from scfjax.core.algebra import fermi, tree
from scfjax.core.architecture import Architecture, assume
from scfjax.ksdft.bands.eigensolver import coarsened
from scfjax.ksdft.basis.batches import band_workspace, point_workspace
from scfjax.ksdft.basis.kpoint_loops import KPointLoop
from scfjax.ksdft.hamiltonian.projectors import num_projectors
from tests.solids import small

CPU, GPU = Architecture("cpu", 6e9), Architecture("gpu", 6e9)


def with_room_for(problem, *, bands=None, points=None):
    """An accelerator whose batches take that many bands, or that many spins and k-points."""
    shape, waves = problem.system.shape, problem.basis.present.shape[1]
    with assume(GPU):
        each = point_workspace(
            problem.num_bands, num_projectors(problem.system), waves, shape, np.float64
        )
    return Architecture(
        "gpu", 16 * (bands * band_workspace(shape, float) if bands else points * each)
    )


def silicon(rattle=0.03, **options):
    atoms = bulk("Si")
    atoms.rattle(rattle, seed=1)
    return small(atoms, **{"cutoff": 4.0} | options)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def named(name, among):
    return [equation for equation in among if equation.primitive.name == name]


@pytest.mark.parametrize("size", [1, 2, 4, 10])
def test_the_loop_visits_each_spin_and_k_point_once(size):
    rng = np.random.default_rng(0)
    x, by_spin, by_k = rng.normal(size=(2, 5, 3)), rng.normal(size=2), rng.normal(size=5)
    with assume(Architecture("gpu", 16 * size)):
        stacked, sums = KPointLoop(None, 1).over_spins_and_k(
            lambda a, b, x: (a + b * x, a * b * x), x, by_spin=by_spin, by_k=by_k, zeros=0 * x[:, 0]
        )
    np.testing.assert_allclose(stacked, by_spin[:, None, None] + by_k[:, None] * x)
    np.testing.assert_allclose(sums, by_spin[:, None] * (by_k @ x))


@pytest.mark.parametrize("hardware", [CPU, GPU, Architecture("gpu", 16 * 5 * 320)])
def test_the_fermi_level_is_found_to_rounding(hardware):
    levels = np.random.default_rng(0).normal(size=40)
    expected = brentq(lambda mu: expit((mu - levels) / 0.05).sum() - 13.3, -9, 9, xtol=1e-16)
    with assume(hardware):
        found = fermi.find_fermi_level(levels, 1.0, 13.3, 0.05)
        assert np.isnan(fermi.find_fermi_level(np.append(levels, np.nan), 1.0, 13.3, 0.05))
    assert found == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize(
    ("options", "room"),
    [
        pytest.param(
            {"kpoints": (1, 1, 1), "cutoff": 8.0}, {"bands": 3}, id="Γ", marks=pytest.mark.thorough
        ),
        pytest.param(
            {"kpoints": (2, 2, 2), "symmetry": True, "rattle": 0},
            {"points": 2},
            id="centre",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"kpoints": (3, 3, 1), "initial_magnetisation": 0.5},
            {"points": 4},
            id="general, with spin",
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_uneven_batches_give_the_map_and_the_derivative_of_a_cpu(options, room):
    problem = silicon(num_bands=14, **options)
    rng, shape = np.random.default_rng(0), (2,) * (problem.num_spins - 1) + problem.system.shape
    rho, pull = 0.03 / problem.num_spins * rng.uniform(0.8, 1.2, shape), rng.normal(size=shape)

    def output(rho, stretch):
        scaled = problem.with_system(problem.system.scaled(stretch))
        density, bands = (problem if problem.symmetry else scaled).evaluate(rho)
        return jnp.vdot(pull, density), (density, bands.free_energy, bands.eigensolver_error)

    results = []
    for hardware in (with_room_for(problem, **room), CPU):
        with assume(hardware):
            results.append(jax.jit(jax.grad(output, (0, 1), has_aux=True))(rho, 1.0))
    (slopes, (*found, error)), (expected_slopes, (*expected, cpu_error)) = results
    assert error > 0 and (cpu_error == 0) == (problem.basis.present.shape[1] <= 250)  # if dense
    for ours, theirs in zip((*found, *slopes), (*expected, *expected_slopes), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-7 * np.abs(theirs).max())


@pytest.mark.slow
def test_a_solve_has_the_energy_the_forces_and_the_steps_of_a_cpu():
    problem = silicon(cutoff=7.0, kpoints=(3, 3, 1), initial_magnetisation=0.5)
    results = []
    for hardware in (with_room_for(problem, points=4), CPU):
        with assume(hardware):
            sol = ksdft.solve(problem, tol=1e-8)
            results.append(
                (sol.stats["num_evals"], sol.energy, *ksdft.forces_and_stress(problem, sol))
            )
    for ours, theirs, tolerance in zip(*results, (1, 1e-11, 1e-8, 1e-9), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)

    # Another processor may sort the plane waves of one energy into another order.
    swapped = problem.basis.frequencies[:, np.r_[0, 2, 1, 3 : problem.basis.present.shape[1]]]
    other = tree.replace(problem, basis=tree.replace(problem.basis, frequencies=swapped))
    np.testing.assert_allclose(ksdft.forces_and_stress(other, sol)[0], results[1][2], atol=1e-12)
    assert np.isnan(ksdft.forces_and_stress(other, sol.of(sol, problem=None))[0]).all()
    with pytest.raises(ValueError, match="another cell"):
        ksdft.forces_and_stress(problem.with_system(problem.system.scaled(1.01)), sol)


@functools.cache
def traced_derivative():
    """A problem, and every equation of a reverse derivative of its default solve on a GPU."""
    with assume(GPU):
        problem = silicon(0, kpoints=(3, 3, 3), symmetry=True, initial_magnetisation=0.5)

        def output(scale):
            return ksdft.solve(problem.with_system(problem.system.scaled(scale))).density[
                0, 1, 2, 3
            ]

        return problem, list(equations(jax.make_jaxpr(jax.grad(output))(1.0).jaxpr))


def test_the_map_has_no_branch_and_transforms_all_bands_and_k_points_at_once():
    problem = silicon(cutoff=7.0, kpoints=(3, 3, 1), initial_magnetisation=0.5)
    counts = []
    for hardware in (CPU, GPU):
        with assume(hardware):
            jaxpr = jax.make_jaxpr(problem.evaluate)(np.ones((2, *problem.system.shape))).jaxpr
        found = list(equations(jaxpr))
        shapes = [fft.outvars[0].aval.shape for fft in named("fft", found)]
        lengths = [scan.params["length"] for scan in named("scan", found)]
        grids = problem.system.shape, coarsened(np.zeros(problem.system.shape)).shape
        counts.append((len(named("cond", found)), *(shapes.count((10, 10, *x)) for x in grids)))
    # Hψ there and back, and the density; and the descent's Hψ. Only the Fermi level is a scan.
    assert counts == [(2, 0, 0), (0, 3, 2)] and lengths == [14]
    assert len(named("while", found)) == 3


@pytest.mark.thorough
def test_a_derivative_compiles_the_eigensolver_once_more():
    """Each has two of Rayleigh and Ritz's steps."""
    assert len(named("cholesky", traced_derivative()[1])) == 4


@pytest.mark.thorough
def test_no_scatter_sets_over_64_bits_and_no_star_is_crowded():
    problem, found = traced_derivative()
    scatters = [x for x in found if x.primitive.name.startswith("scatter")]
    wide = {x.primitive.name for x in scatters if x.outvars[0].aval.dtype.itemsize > 8}
    assert wide == {"scatter-add"}
    labels = problem.symmetry.stars.labels
    assert np.bincount(labels[labels < problem.system.grid.size]).max() <= 2 * 48


@pytest.mark.thorough
def test_every_product_asks_for_full_precision():
    products = named("dot_general", traced_derivative()[1])
    inexact = [x for x in products if jnp.issubdtype(x.outvars[0].aval.dtype, jnp.inexact)]
    assert {x.params["precision"] for x in inexact} == {(jax.lax.Precision.HIGHEST,) * 2}


def test_the_memory_estimate_counts_the_batches():
    options = {"cutoff": 7.0, "kpoints": (6, 6, 6), "memory_limit": 1.5e8}
    with assume(CPU):
        problem = silicon(**options)
    with assume(with_room_for(problem, points=2)):
        silicon(**options)
    with assume(GPU), pytest.raises(scfjax.MemoryLimitError):
        silicon(**options)
