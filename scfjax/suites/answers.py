"""The wanted solutions of `scfjax.problems`, by SciPy and NumPy, with no mixer and no JAX.

Each function takes the problem. Where its fixed points form a continuum, or differ by a symmetry,
the function gives a quantity that they share, and `maps.py` reads the same off a fixed point.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, linalg, optimize, special, stats

Problem = Any


def _mean(function: Callable, density: Callable, low: float, high: float) -> float:
    total = integrate.quad(lambda x: function(x) * density(x), low, high)[0]
    return total / integrate.quad(density, low, high)[0]


def _root(function: Callable, low: float, high: float) -> Any:
    return optimize.brentq(function, low, high)


def bratu(p: Problem) -> np.ndarray:
    """By Newton's method from below, which stays on the lower branch."""
    eye, up, down = (np.eye(p.size, k=k) for k in (0, 1, -1))
    second, first = (up - 2 * eye + down) * (p.size + 1) ** 2, (up - down) * (p.size + 1) / 2
    matrix = np.kron(second + p.convection * first, eye) + np.kron(eye, second)
    u = np.zeros(p.size**2)
    for _ in range(8):
        source = p.reaction * np.exp(u)
        u -= np.linalg.solve(matrix + np.diag(source), matrix @ u + source)
    return u.reshape(p.size, p.size)


def curie_weiss(p: Problem) -> float:
    return _root(lambda m: np.tanh(p.coupling * m) - m, 0.1, 1)


def hubbard_ring(p: Problem) -> np.ndarray:
    """The moment on each site, from the gap equation of the antiferromagnet."""
    band = 2 * np.cos(2 * np.pi * np.arange(p.size) / p.size)

    def excess(moment: float) -> float:
        levels = np.hypot(band, p.repulsion * moment / 2)
        return p.repulsion * np.mean(np.tanh(levels / (2 * p.temperature)) / (2 * levels)) - 1

    return _root(excess, 0.01, 1) * (-1) ** np.arange(p.size)


def maier_saupe(p: Problem) -> float:
    """The order parameter."""
    legendre = special.legendre(2)

    def excess(order: float) -> float:
        return _mean(legendre, lambda x: np.exp(p.coupling * order * legendre(x)), 0, 1) - order

    return _root(excess, 0.3, 1)


def spin_glass(p: Problem) -> float:
    def excess(q: float) -> float:
        return _mean(lambda z: np.tanh(z * q**0.5 / p.temperature) ** 2, stats.norm.pdf, -9, 9) - q

    return _root(excess, 0.01, 1)


def bethe_lattice(p: Problem) -> np.ndarray:
    z = np.linspace(-3, 3, p.size) + 1j * p.broadening
    return (z - np.sqrt(z - 2) * np.sqrt(z + 2)) / 2


def condensate_energy(p: Problem, phi: np.ndarray) -> float:
    x, step = np.linspace(-8, 8, p.size, retstep=True)
    phi = phi / (step * phi @ phi) ** 0.5
    kinetic = np.sum(np.diff(np.pad(phi, 1)) ** 2) / (2 * step)
    return kinetic + step * np.sum(x**2 * phi**2 / 2 + p.repulsion * phi**4 / 2)


def gross_pitaevskii(p: Problem) -> float:
    start = np.exp(-(np.linspace(-8, 8, p.size) ** 2) / 4)
    return optimize.minimize(lambda phi: condensate_energy(p, phi), start).fun


def poisson_boltzmann(p: Problem) -> np.ndarray:
    """Gouy and Chapman's, for a wall alone."""
    x = 8 * np.arange(1, p.size + 1) / (p.size + 1)
    return 4 * np.arctanh(np.tanh(p.wall / 4) * np.exp(-x))


def poisson_mixture(p: Problem) -> np.ndarray:
    """The two means that are most likely."""

    def loss(x: np.ndarray) -> float:
        chances = stats.poisson.pmf(np.arange(10)[:, None], x[1:]) @ [x[0], 1 - x[0]]
        return -np.log(chances) @ p.days

    return optimize.minimize(loss, [0.4, 1.2, 2.7], method="Nelder-Mead", tol=1e-9).x[1:]


def gaussian_mixture(p: Problem) -> np.ndarray:
    """The three means that are most likely."""

    def loss(x: np.ndarray) -> float:
        densities = stats.norm.pdf(p.samples[:, None], x[2:5], x[5:])
        return -np.log(densities @ [x[0], x[1], 1 - x[0] - x[1]]).mean()

    start = [0.3, 0.4, -2.5, 0, 3, 0.9, 0.9, 0.9]
    return optimize.minimize(loss, start, method="SLSQP", tol=1e-13).x[2:5]


def ranking_loss(p: Problem, log_strengths: np.ndarray) -> float:
    return -np.sum(p.wins * special.log_expit(np.subtract.outer(log_strengths, log_strengths)))


def bradley_terry(p: Problem) -> float:
    return optimize.minimize(lambda logs: ranking_loss(p, logs), np.zeros(p.size)).fun


def geometric_median(p: Problem) -> np.ndarray:
    return optimize.minimize(lambda x: np.linalg.norm(p.points - x, axis=1).sum(), np.zeros(5)).x


def transported_law(p: Problem, potential: np.ndarray) -> np.ndarray:
    x = np.linspace(0, 1, p.size)
    plan = special.softmax(potential - np.subtract.outer(x, x) ** 2 / p.blur, axis=1)
    return p.marginals[1] @ plan


def channel_capacity(p: Problem) -> np.ndarray:
    def loss(law: np.ndarray) -> Any:
        return law @ stats.entropy(p.channel, axis=1) - stats.entropy(law @ p.channel)

    start, total = np.full(p.size, 1 / p.size), optimize.LinearConstraint(np.ones(p.size), 1, 1)
    simplex = {"bounds": optimize.Bounds(0, 1), "constraints": total}
    return optimize.minimize(loss, start, method="SLSQP", tol=1e-15, **simplex).x


def extinction(p: Problem) -> float:
    return -special.lambertw(-p.fertility * np.exp(-p.fertility)).real / p.fertility


def projector(vectors: np.ndarray) -> np.ndarray:
    """On the span of the columns."""
    return vectors @ np.linalg.pinv(vectors)


def power_method(p: Problem) -> np.ndarray:
    return projector(np.linalg.eigh(p.matrix)[1][:, -1:])


def markov_chain(p: Problem) -> np.ndarray:
    law = linalg.null_space(p.matrix - np.eye(p.size))[:, 0]
    return law / law.sum()


def low_rank(p: Problem) -> np.ndarray:
    return projector(np.linalg.svd(p.matrix)[0][:, :3])


def alternating_projections(p: Problem) -> np.ndarray:
    return projector(linalg.null_space(np.hstack(p.normals).T)) @ np.ones(p.size)


def lasso(p: Problem) -> np.ndarray:
    """As a smooth problem in the positive and the negative part of x."""
    matrix, target = np.hstack([p.data[0], -p.data[0]]), p.data[1]

    def loss_and_slope(parts: np.ndarray) -> tuple[float, np.ndarray]:
        misfit = matrix @ parts - target
        return misfit @ misfit / 2 + p.penalty * parts.sum(), misfit @ matrix + p.penalty

    start, positive = np.zeros(2 * p.size), optimize.Bounds(0, np.inf)
    parts = optimize.minimize(loss_and_slope, start, jac=True, bounds=positive, tol=1e-16).x
    return parts[: p.size] - parts[p.size :]


def total_variation(p: Problem) -> np.ndarray:
    differences = np.diff(np.eye(p.size), axis=0)
    dual = optimize.lsq_linear(differences.T, p.signal, (-p.penalty, p.penalty), "bvls")
    return p.signal - dual.x @ differences


def value_iteration(p: Problem) -> np.ndarray:
    rewards, chances = p.process
    rows = (p.discount * chances - np.eye(p.size)).reshape(-1, p.size)
    return optimize.linprog(np.ones(p.size), rows, -rewards.ravel(), bounds=(None, None)).x


def riccati(p: Problem) -> np.ndarray:
    drift, inputs = p.plant
    return linalg.solve_discrete_are(drift, inputs, np.eye(p.size) / 100, np.eye(2))
