"""One small solve from each family, as a function of the options that all of them share."""

import copy

import jax.numpy as jnp
import numpy as np

import scfjax
from scfjax import ksdft, ofdft, trust
from scfjax.planewave import System

H_EQUATION = scfjax.problems.Chandrasekhar(12)
CELL = 3.8 * (1 - np.eye(3))


def chain_energy(d):
    """A Hubbard chain of six sites on a slope."""
    hopping = np.diag(np.linspace(0, 2, 6)) - np.eye(6, k=1) - np.eye(6, k=-1)
    return 2 * jnp.vdot(hopping, d) + 4 * jnp.sum(jnp.diag(d) ** 2)


def aluminium(grid):
    return System(CELL, np.zeros((1, 3)), ["Al"], grid=(grid,) * 3)


def mixing(mixer=None, **options):
    # A copy, because JAX cannot close over one NumPy array both with and without x64.
    problem = copy.deepcopy(H_EQUATION)
    return scfjax.fixed_point(problem.fn, mixer, problem.y0, **options)


def molecule(solver=None, **options):
    return trust.minimise(trust.Problem(np.eye(6), 6, chain_energy), solver, **options)


def orbital_free(solver=None, **options):
    return ofdft.minimise(aluminium(6), ofdft.WT(), solver, **options)


def kohn_sham(mixer=None, **options):
    return ksdft.solve(ksdft.Problem(aluminium(12), kpoints=(2, 2, 2)), mixer, **options)


def _mixing_outputs(a, **options):
    fn = scfjax.problems.Chandrasekhar(12, albedo=0.6 + a).fn
    value = scfjax.fixed_point(fn, None, H_EQUATION.y0, **options).value
    return value.mean(), value[-1]


def _molecule_outputs(a, **options):
    problem = trust.Problem(np.eye(6), 6, lambda d: chain_energy(d) + a * d[0, 0])
    sol = trust.minimise(problem, **options)
    return sol.energy, sol.value[1, 1]


def _orbital_free_outputs(a, **options):
    sol = ofdft.minimise(aluminium(6).scaled(0.97 + a / 10), ofdft.WT(), **options)
    return sol.energy, sol.density[1, 1, 1]


def _kohn_sham_outputs(a, **options):
    problem = ksdft.Problem(aluminium(10), temperature=0.02, num_bands=14)
    sol = ksdft.solve(problem.with_system(problem.system.scaled(0.97 + a / 10)), **options)
    return sol.energy, sol.density[2, 1, 1]


# From a number near 0.3: an energy where there is one, and an output that needs a linear solve.
OUTPUTS = {
    "mixers": _mixing_outputs,
    "trust": _molecule_outputs,
    "ofdft": _orbital_free_outputs,
    "ksdft": _kohn_sham_outputs,
}
FAMILIES = {
    "mixers": mixing,
    "mixers on the host": lambda **options: mixing(jit=False, **options),
    "trust": molecule,
    "ofdft": orbital_free,
    "ksdft": kohn_sham,
}
