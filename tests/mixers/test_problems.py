"""Slow mixing and `Auto` take each test problem to its wanted solution, known some other way."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, special, stats

import scfjax
from scfjax import mixers, problems


def close(found, expected, tolerance=1e-5):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def mean_over(density, function, low, high):
    top, bottom = (
        integrate.quad(lambda x, f=f: f(x) * density(x), low, high)[0]
        for f in (function, np.ones_like)
    )
    return top / bottom


def maier_saupe(p, y):
    def excess(order):
        legendre = special.legendre(2)
        return mean_over(lambda x: np.exp(p.coupling * order * legendre(x)), legendre, 0, 1) - order

    legendre, weights = p._quadrature()
    close(np.sum(weights * legendre * y), optimize.brentq(excess, 0.3, 1))


def spin_glass(p, y):
    def excess(q):
        return (
            mean_over(stats.norm.pdf, lambda z: np.tanh(z * q**0.5 / p.temperature) ** 2, -9, 9) - q
        )

    close(y, optimize.brentq(excess, 0.01, 1))


def bethe_lattice(p, y):
    z = np.linspace(-3, 3, p.size) + 1j * p.broadening
    close(y, (z - np.sqrt(z - 2) * np.sqrt(z + 2)) / 2)


def gross_pitaevskii(p, y):
    x, step = np.linspace(-8, 8, p.size, retstep=True)

    def energy(phi):
        phi = phi / (step * phi @ phi) ** 0.5
        kinetic = np.sum(np.diff(np.pad(phi, 1)) ** 2) / (2 * step)
        return kinetic + step * np.sum(x**2 * phi**2 / 2 + p.repulsion * phi**4 / 2)

    close(energy(y**0.5), optimize.minimize(energy, np.exp(-(x**2) / 4)).fun)


def hard_spheres(p, y):
    contact = y[p.size // 8 - 1 : p.size // 8 + 1].mean() + 1
    close(contact, (1 + p.packing / 2) / (1 - p.packing) ** 2, 0.03)


def poisson_boltzmann(p, y):
    x = 8 * np.arange(1, p.size + 1) / (p.size + 1)
    close(y, 4 * np.arctanh(np.tanh(p.wall / 4) * np.exp(-x)), 2e-3)


def poisson_mixture(p, y):
    close(y if y[1] < y[2] else [1 - y[0], y[2], y[1]], [0.35989, 1.2561, 2.6634], 1e-4)


def gaussian_mixture(p, y):
    def loss(x):
        densities = stats.norm.pdf(p.samples[:, None], x[2:5], x[5:])
        return -np.log(densities @ [x[0], x[1], 1 - x[0] - x[1]]).mean()

    best = optimize.minimize(loss, [0.3, 0.4, -2.5, 0, 3, 0.9, 0.9, 0.9], method="SLSQP", tol=1e-13)
    close(np.sort(y[1]), best.x[2:5], 1e-3)


def bradley_terry(p, y):
    def loss(logs):
        return -np.sum(p.wins * special.log_expit(np.subtract.outer(logs, logs)))

    close(loss(np.log(y)), optimize.minimize(loss, np.zeros(p.size)).fun)


def geometric_median(p, y):
    close(
        y,
        optimize.minimize(lambda x: np.linalg.norm(p.points - x, axis=1).sum(), np.zeros(5)).x,
        1e-4,
    )


def sinkhorn(p, y):
    x = np.linspace(0, 1, p.size)
    plan = special.softmax(y - np.subtract.outer(x, x) ** 2 / p.blur, axis=1)
    close(p.marginals[1] @ plan, p.marginals[0], 1e-8)


def channel_capacity(p, y):
    information = stats.entropy(p.channel, y @ p.channel, axis=1)
    assert y.min() > -1e-7 and information.max() - y @ information < 1e-6


def power_method(p, y):
    close(abs(y @ np.linalg.eigh(p.matrix)[1][:, -1]), 1)


def markov_chain(p, y):
    law = linalg.null_space(p.matrix - np.eye(p.size))[:, 0]
    close(y, law / law.sum())


def low_rank(p, y):
    close(linalg.subspace_angles(y, np.linalg.svd(p.matrix)[0][:, :3]), 0)


def alternating_projections(p, y):
    shared = linalg.null_space(np.hstack(p.normals).T)
    close(y, shared @ shared.T @ p.y0)


def lasso(p, y):
    matrix, target = p.data
    slope, used = (matrix @ y - target) @ matrix, abs(y) > 1e-6
    close(slope[used], -p.penalty * np.sign(y[used]), 1e-7)
    assert abs(slope).max() < p.penalty + 1e-7


def total_variation(p, y):
    differences = np.diff(np.eye(p.size), axis=0)
    dual = optimize.lsq_linear(differences.T, p.signal, (-p.penalty, p.penalty), "bvls")
    close(p.estimate(y), p.signal - dual.x @ differences)


def value_iteration(p, y):
    rewards, chances = p.process
    rows = (p.discount * chances - np.eye(p.size)).reshape(-1, p.size)
    close(y, optimize.linprog(np.ones(p.size), rows, -rewards.ravel(), bounds=(None, None)).x)


def riccati(p, y):
    close(y, linalg.solve_discrete_are(*p.plant, np.eye(p.size) / 100, np.eye(2)))


def bratu(p, y):
    root = optimize.root(lambda u: np.ravel(p.residual(u.reshape(y.shape))), np.zeros(y.size))
    close(y.ravel(), root.x)


# Each problem's check, and a β at which simple mixing converges.
WANTED = {
    "AlternatingProjections": (alternating_projections, 0.5),
    "BCSGap": (lambda p, y: close(y, 1 / np.sinh(1 / p.coupling)), 0.5),
    "BasisPursuit": (lambda p, y: close(p.estimate(y), p.data[1]), 0.5),
    "BetheLattice": (bethe_lattice, 0.1),
    "BradleyTerry": (bradley_terry, 0.5),
    "Bratu": (bratu, 5e-4),
    "Chandrasekhar": (
        lambda p, y: close(y.mean(), 2 * (1 - np.sqrt(1 - p.albedo)) / p.albedo),
        0.5,
    ),
    "ChannelCapacity": (channel_capacity, 0.5),
    "CurieWeiss": (lambda p, y: close(y, 0.957504), 0.1),
    "DoubleWell": (lambda p, y: close(y, 1), 0.5),
    "Extinction": (lambda p, y: close(y, -special.lambertw(-1.3 * np.exp(-1.3)).real / 1.3), 0.5),
    "GaussianMixture": (gaussian_mixture, 0.5),
    "GeometricMedian": (geometric_median, 0.5),
    "GrossPitaevskii": (gross_pitaevskii, 0.01),
    "HardSpheres": (hard_spheres, 0.02),
    "HubbardRing": (lambda p, y: close(y[0] - y[1], 0.619618 * (-1) ** np.arange(14)), 0.1),
    "Lasso": (lasso, 0.5),
    "LowRank": (low_rank, 0.5),
    "MaierSaupe": (maier_saupe, 0.1),
    "MarketShares": (lambda p, y: close(y, p.truth), 0.5),
    "MarkovChain": (markov_chain, 0.5),
    "Noisy": (lambda p, y: close(y, 1), 0.1),
    "PoissonBoltzmann": (poisson_boltzmann, 0.02),
    "PoissonMixture": (poisson_mixture, 0.5),
    "PowerMethod": (power_method, 0.5),
    "Riccati": (riccati, 0.5),
    "Sinkhorn": (sinkhorn, 0.5),
    "SpinGlass": (spin_glass, 0.5),
    "TotalVariation": (total_variation, 0.5),
    "ValueIteration": (value_iteration, 0.5),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in problems.__all__ if "Abstract" not in name])
def test_slow_mixing_and_auto_end_at_the_wanted_solution(name):
    problem, (check, beta) = getattr(problems, name)(), WANTED[name]
    slow, fast = (
        scfjax.fixed_point(problem.fn, mixer, problem.y0, max_steps=50_000)
        for mixer in (mixers.Linear(beta), mixers.Auto())
    )
    for sol in (slow, fast):
        check(problem, jax.device_get(sol.value))
    assert fast.stats["num_evals"] < 0.6 * slow.stats["num_evals"]
