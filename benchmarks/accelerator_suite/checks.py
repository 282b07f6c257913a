"""Small solves whose answers are stored. Each check gives a few numbers, or says what failed."""

import tempfile
import traceback
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import scfjax
from scfjax.problems import Chandrasekhar

from . import models


def tolerance(single):
    """In float64 it is tight, so that an answer does not depend on the path to it."""
    return 1e-10 if jax.config.jax_enable_x64 else single


def numbers(*arrays):
    wanted = "float64" if jax.config.jax_enable_x64 else "float32"
    if any(array.dtype != wanted for array in arrays):
        raise TypeError(f"The results are not in {wanted}.")
    return np.concatenate([np.ravel(array) for array in arrays]).tolist()


def attempt(name, check):
    try:
        yield {name: check()}
    except Exception:
        yield {name: traceback.format_exc()[-4000:]}


def with_derivative(family, outputs):
    """`outputs` gives a number whose derivative needs a linear solve, an energy, and success."""

    def split(x):
        responding, *rest = outputs(x)
        return responding, rest

    (value, (energy, converged)), slope = jax.jit(jax.value_and_grad(split, has_aux=True))(1.0)
    if not converged:
        raise RuntimeError("The solve did not converge.")
    yield {family: numbers(value, energy), f"{family} derivative": numbers(slope)}


def contrast(density):
    """A mere dilution leaves it alone, so all of its derivative is the density's response."""
    return density.std() / density.mean()


def ksdft():
    problem = models.metal(2, 5.0)

    def outputs(scale):
        scaled = problem.with_system(problem.system.scaled(scale))
        sol = scfjax.ksdft.solve(scaled, tol=tolerance(1e-5), throw=False)
        return contrast(sol.density), sol.energy, sol.converged

    yield from with_derivative("ksdft", outputs)


def ofdft():
    # At its own size the contrast is near a minimum, and its slope has few digits.
    system = models.aluminium(1).scaled(1.15)

    def outputs(scale):
        sol = scfjax.ofdft.minimise(system.scaled(scale), tol=tolerance(2e-5), throw=False)
        return contrast(sol.density), sol.energy, sol.converged

    yield from with_derivative("ofdft", outputs)


def trust():
    problem = models.hartree_fock(models.hydrogen_chain(4, seed=0))

    def outputs(scale):
        scaled = eqx.tree_at(lambda p: p.energy.core, problem, scale * problem.energy.core)
        sol = scfjax.trust.minimise(scaled, tol=tolerance(5e-5), throw=False)
        return jnp.trace(sol.value), sol.energy, sol.converged & sol.stable

    yield from with_derivative("trust", outputs)


def radiation(albedo, mixer=None, **options):
    problem = Chandrasekhar(64, albedo)
    options |= {"tol": tolerance(1e-5), "throw": False}
    return scfjax.fixed_point(lambda y, p: p.fn(y, None), mixer, problem.y0, problem, **options)


def mixers():
    """The mixers' default, and with simpler mixers, what all families share."""

    def outputs(scale):
        sol = radiation(0.9 * scale)
        return sol.value[-1], sol.value.mean(), sol.converged

    yield from with_derivative("mixers", outputs)
    yield from attempt("ensemble", ensemble)
    yield from attempt("checkpoint", checkpoint)
    yield from ctrl_c()


def ensemble():
    """The members end after different numbers of steps."""
    solve = jax.jit(jax.vmap(lambda albedo: radiation(albedo, scfjax.mixers.Anderson(1.0, 3))))
    sol = solve(jnp.array([0.1, 0.5, 0.9, 0.95]))
    if not sol.converged.all():
        raise RuntimeError(f"Not all members converged: {sol.converged}")
    return numbers(sol.value.mean(axis=1))


def checkpoint():
    """Two stretches, and no more: a second that began anew would end where the first did."""
    mixer = scfjax.mixers.Anderson(0.5, 2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "solve.npz"
        scfjax.save(path, first := radiation(0.95, mixer, max_steps=2))
        second = radiation(0.95, mixer, max_steps=2, resume=scfjax.load(path))
    return numbers(first.value[-1], second.value[-1])


def _fall(y, args):
    return 0.5 - jnp.sin(y)


def creep(beta, start=1.0):
    """Towards π/6. With a tiny β it takes far longer than anyone waits."""
    mixer, y0 = scfjax.mixers.Linear(beta), jnp.full(50_000, start)
    options = {"tol": tolerance(1e-4), "max_steps": 10**7, "throw": False}
    return scfjax.root_find(_fall, mixer, y0, **options).value[0]


def ctrl_c():
    """Each form of a solve is interrupted, and must then give its answer as before."""
    forms = {
        "plain": creep,
        "vmap": lambda beta: jax.vmap(creep)(jnp.full(2, beta))[0],
        "grad": lambda beta: jax.value_and_grad(creep, 1)(beta, 1.0)[0],
    }
    answers = []
    for name, solve in forms.items():
        jax.block_until_ready(solve(1.0))  # This compiles it.
        try:
            yield "interrupt me"
            jax.block_until_ready(solve(1e-12))
        except KeyboardInterrupt:
            yield "interrupted"
            answers.append(solve(1.0))
        else:
            raise RuntimeError(f"The {name} solve ended before it was interrupted.")
    yield {"Ctrl-C": numbers(*answers)}
