"""For learning functionals: terms, τ and the potential, a trainable `xc`, an added potential."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from scipy.special import entr, expit

import scfjax
from scfjax import ksdft
from scfjax.core.algebra import tree
from scfjax.planewave import System, ions, lda
from tests.families import CELL
from tests.solids import small


class Network(eqx.Module):
    """The LDA, and a correction to its energy per electron."""

    mlp: eqx.nn.MLP
    share: float = 0.05

    def __call__(self, density):
        correction = jax.vmap(self.mlp)(density.cube_root.reshape(-1, 1)).reshape(density.rho.shape)
        return lda(density) + self.share * density.grid.inner(density.rho, correction)


def network(seed):
    return Network(eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(seed)))


@functools.cache
def aluminium():
    """A degenerate level is partly filled."""
    return small(bulk("Al"), 2.6, temperature=0.04, num_bands=10, symmetry=True)


def ripple(problem):
    return np.cos(2 * np.pi * np.indices(problem.system.shape)[0] / problem.system.shape[0] + 0.3)


@pytest.mark.thorough
def test_a_potential_that_cancels_the_ions_leaves_a_uniform_gas():
    solid = System(CELL, np.zeros((1, 3)), ["Al"], grid=(10, 10, 10))
    zeeman, heat = np.array([-0.02, 0.02])[:, None, None, None], 0.02

    def exchange(density):
        return -0.5 * density.grid.integrate(density.rho ** (4 / 3))

    problem = ksdft.Problem(
        solid, kpoints=(2, 2, 1), temperature=heat, xc=exchange, initial_magnetisation=0
    )
    fields = eqx.filter_jit(ions)(solid)
    uniform = np.full((2, *solid.shape), rho := 3 / float(solid.grid.volume)) / 2
    sol = ksdft.solve(problem.with_potential(zeeman - fields.potential), y0=uniform, tol=1e-9)

    potential = zeeman - 2 / 3 * rho ** (1 / 3)
    kinetic = np.where(problem.basis.present, problem.basis.kinetic(solid.grid), 1e3)
    filled = expit((sol.aux.fermi_level - potential[..., 0] - kinetic) / heat)
    weights = problem.basis.weights[:, None]
    by_spin = np.sum(weights * filled * kinetic, (1, 2))
    local = rho * solid.grid.integrate(fields.potential)
    expected = {
        "kinetic": by_spin.sum(),
        "local": local,
        "nonlocal": 0,
        "external": np.sum(weights * filled * zeeman[..., 0]) - local,
        "hartree": 0,
        "xc": -1.5 * rho ** (1 / 3),
        "ion_ion": fields.energy,
        "entropy": -heat * np.sum(weights * (entr(filled) + entr(1 - filled))),
    }
    chex.assert_trees_all_close(terms := sol.terms, expected, rtol=0, atol=1e-8)
    assert sum(terms.values()) == pytest.approx(float(sol.energy), abs=1e-12)
    np.testing.assert_allclose(sol.potential - potential, 0, atol=1e-8)
    np.testing.assert_allclose(sol.tau.T * solid.grid.volume - by_spin, 0, atol=1e-8)


def test_new_numbers_in_a_module_need_no_new_program():
    first, second = (aluminium().with_xc(xc) for xc in (network(0), network(1)))
    second = second.with_xc(tree.replace(second.xc, share=0.1))
    assert tree.layout(first) == tree.layout(second)
    assert all(map(eqx.is_array, jax.tree.leaves(first)))
    assert scfjax.stack([first, second]).xc.share.tolist() == [0.05, 0.1]


def test_a_potential_is_checked_and_drops_the_symmetry_that_it_breaks():
    problem, shape = aluminium(), aluminium().system.shape
    assert problem.with_potential(np.ones(shape)).symmetry is not None
    assert problem.with_potential(1e-5 * ripple(problem)).symmetry is None
    built = ksdft.Problem(problem.system, potential=ripple(problem), symmetry=True)
    assert built.symmetry is None
    with pytest.raises(ValueError, match="initial_magnetisation=0"):
        problem.with_potential(np.zeros((2, *shape)))
    with pytest.raises(ValueError, match="NaN"):
        problem.with_potential(np.full(shape, np.nan))
    with pytest.raises(TypeError, match="real"):
        problem.with_potential(np.ones(shape, complex))
    bare, given = problem, problem.with_potential(np.ones(shape))
    assert scfjax.stack([bare, given]).potential.mean((1, 2, 3)).tolist() == [0, 1]


@pytest.mark.slow
def test_the_derivatives_by_a_network_a_potential_and_a_strain_that_break_the_symmetry():
    problem = aluminium().with_xc(network(0)).with_potential(np.zeros(aluminium().system.shape))
    weights = np.random.default_rng(0).normal(size=problem.system.shape)

    def outputs(problem, x):
        xc = jax.tree.map(lambda w: w + x[0] if eqx.is_array(w) else w, problem.xc)
        strained = problem.system.strained(x[2] * np.diag([1.0, 0.3, 0]))
        problem = tree.replace(
            problem.with_xc(xc), system=strained, potential=x[1] * ripple(problem)
        )
        sol = ksdft.solve(problem, tol=1e-11)
        fields = (jnp.sum(weights * field) for field in (sol.density, sol.tau, sol.potential))
        excess = problem.system.grid.integrate(sol.tau) - sol.kinetic_energy
        sums = excess, sum(sol.terms.values()) - sol.energy
        by_ripple = problem.system.grid.inner(sol.density, ripple(problem))
        return jnp.stack([sol.energy, *sol.terms.values(), *fields]), (sums, by_ripple)

    assert problem.symmetry is not None
    slopes, (sums, by_ripple) = jax.jacrev(outputs, 1, has_aux=True)(problem, jnp.zeros(3))
    np.testing.assert_allclose(sums, 0, atol=1e-10)
    assert slopes[0, 1] == pytest.approx(float(by_ripple), abs=1e-9)
    for slope, step in zip(slopes.T, 2e-5 * np.eye(3), strict=True):
        above, below = (outputs(problem.unfolded(), x)[0] for x in (step, -step))
        np.testing.assert_allclose(slope, (above - below) / 4e-5, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_a_function_may_close_over_what_is_differentiated():
    def energy(share):
        return ksdft.solve(aluminium().with_xc(lambda density: share * lda(density))).energy

    expected = ksdft.solve(aluminium(), tol=1e-9).terms["xc"]
    assert jax.grad(energy)(1.0) == pytest.approx(float(expected), abs=1e-6)
