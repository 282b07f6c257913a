"""Every floating-point leaf of a Solution has the derivative of finite differences, or refuses."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import ksdft, mixers, ofdft, trust
from scfjax.planewave import System
from tests.families import CELL, H_EQUATION, chain_energy

PAIR = System(CELL * [1, 1, 2], [[0, 0, 0], [0.3, 0.1, 7.2]], ["Al", "Al"], grid=(10, 10, 15))


# Each takes a number near 0.3, which changes the problem and the solver.
def mixing(a, **options):
    def fn(y, _):
        output = scfjax.problems.Chandrasekhar(12, albedo=0.6 + a).fn(y)
        return output, {"mean": a * output.mean()}

    mixer = mixers.Auto(3, preconditioner=lambda r: r * jnp.linspace(1, 1 + a, 12))
    return scfjax.fixed_point(fn, mixer, H_EQUATION.y0, has_aux=True, **options)


def molecule(a, **options):
    overlap = np.eye(6) + a / 3 * (np.eye(6, k=1) + np.eye(6, k=-1))
    problem = trust.Problem(overlap, 6, lambda d: chain_energy(d) + a * d[0, 0])
    return trust.minimise(problem, **options)


def orbital_free(a, **options):
    solver = ofdft.LBFGS(ofdft.preconditioners.Screened(), history=3)
    kinetic = ofdft.WT(alpha=0.6 + a, reference_density=a / 11)
    return ofdft.minimise(PAIR.scaled(0.97 + a / 10), kinetic, solver, **options)


@functools.cache
def solid():
    return ksdft.Problem(PAIR, temperature=0.02, num_bands=12)


def kohn_sham(a, **options):
    problem = solid().with_system(PAIR.scaled(0.97 + a / 10))
    sol = ksdft.solve(problem, ksdft.equipped(mixers.Anderson(2 * a, 3), problem), **options)
    # Each band's phase is arbitrary, and cancels in this product.
    return jax.tree.map(lambda c: c * c[..., :1].conj() if jnp.iscomplexobj(c) else c, sol)


PATH = r"\.history|\.state|\.properties\['residual_norm'\]"
# The solve, its steps if unrolled, and the leaves that may refuse with either adjoint.
FAMILIES = {
    "mixers": (mixing, 5, None),
    "trust": (molecule, 5, r"\.properties\['lowest_eigenvalue'\]"),
    "ofdft": (orbital_free, 4, None),
    "ksdft": (kohn_sham, 3, r".*\.(eigensolver_error|change|level_shift)|\.state.*\.orbitals"),
}
QUICK = {("mixers", True), *((family, False) for family in FAMILIES)}


def named_leaves(solution):
    found = jax.tree.leaves_with_path(eqx.filter(solution, eqx.is_inexact_array))
    return {jax.tree_util.keystr(path): leaf for path, leaf in found}


def with_signs_of(values, leaves):
    """The sign of each of a molecule's orbitals is a gauge, and may flip between two solves."""

    def aligned(name, leaf):
        if not re.search(r"(orbitals('\])?|held)$", name):
            return leaf
        return leaf * np.where(np.sum(leaf * values[name], axis=-2, keepdims=True) < 0, -1, 1)

    return {name: aligned(name, leaf) for name, leaf in leaves.items()}


@pytest.mark.parametrize(
    ("family", "unrolled"),
    [
        pytest.param(*case, marks=pytest.mark.thorough if case in QUICK else pytest.mark.slow)
        for case in ((family, unrolled) for family in FAMILIES for unrolled in (False, True))
    ],
)
def test_every_leaf(family, unrolled):
    solve, steps, refusing = FAMILIES[family]
    options = {"tol": 1e-11}
    if unrolled:
        options |= {"adjoint": scfjax.Unrolled(), "max_steps": steps, "throw": False}
    may_refuse = "|".join(filter(None, [refusing, None if unrolled else PATH])) or "$^"

    def leaves(a):
        return named_leaves(solve(a, **options))

    forward = jax.jit(lambda a: jax.jvp(leaves, (a,), (1.0,)))
    reverse = jax.jit(lambda cotangents: jax.vjp(leaves, 0.3)[1](cotangents)[0])
    # The kernel's logarithmic kink moves with the cell, and needs a short step.
    step = 1e-5 if family == "ofdft" else 1e-4
    values, tangents = jax.device_get(forward(0.3))
    above, below = (jax.device_get(forward(0.3 + sign * step)[0]) for sign in (1, -1))
    if family == "trust":
        above, below = with_signs_of(values, above), with_signs_of(values, below)
    zeros, rng, faults = jax.tree.map(np.zeros_like, values), np.random.default_rng(0), []
    for name, value in values.items():
        known = np.isfinite(value)  # A history is NaN past its end.
        if not known.any():
            continue
        weights = (known * rng.normal(size=value.shape)).astype(value.dtype)
        if re.match(may_refuse, name) and np.isnan(tangents[name]).all():
            with pytest.raises(Exception, match="derivative"):
                reverse(zeros | {name: weights}).block_until_ready()
            continue
        expected = (above[name][known] - below[name][known]) / (2 * step)
        noise = 1e-6 if value.dtype.itemsize > 4 else 1e-2
        bound = 1e-4 * np.abs(expected).max() + noise * (np.abs(value[known]).max() + 0.1)
        pulled = reverse(zeros | {name: weights}) - np.sum(weights[known] * expected).real
        errors = np.abs(tangents[name][known] - expected).max(), abs(pulled) / np.abs(weights).sum()
        if not np.all(np.array(errors) <= bound):
            faults.append(f"{name}: off by {errors[0]:.2g} and {errors[1]:.2g}, over {bound:.2g}")
    assert len(values) > 10 and not faults, "\n".join(faults)
