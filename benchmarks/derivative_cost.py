"""What an implicit derivative costs, beside the solve that it follows.

python benchmarks/derivative_cost.py [times]

Every evaluation of the function counts one, and so does every product with its Jacobian.
With `times` it also prints the time that reverse mode adds, over that of the solve.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import describe_machine, publish, race
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

import scfjax
from scfjax import mixers, problems

jax.config.update("jax_enable_x64", True)
calls = []

# The identity, which is its own derivative and transpose, and counts each time that it runs.
tick = Primitive("tick")
tick.def_abstract_eval(lambda x: x)
ad.deflinear2(tick, lambda cotangent, _: [tick.bind(cotangent)])
mlir.register_lowering(
    tick, mlir.lower_fun(lambda x: jax.pure_callback(lambda x: calls.append(1) or x, x, x), False)
)


def inverse_laplacian(size):
    waves = np.arange(1, size + 1) * np.pi / (size + 1)
    sines = np.sqrt(2 / (size + 1)) * np.sin(np.outer(waves, np.arange(1, size + 1)))
    levels = (2 - 2 * np.cos(waves)) * (size + 1) ** 2
    return lambda r: sines @ (sines @ r @ sines / (levels[:, None] + levels)) @ sines


def bratu(size):
    return lambda u, c: problems.Bratu(size, reaction=c).residual(u), jnp.zeros((size, size))


def chain(p, a):
    rates = np.random.default_rng(0).random((2, 300, 300)) ** 100
    rates = rates[0] + a * rates[1]
    return rates @ (p / rates.sum(0)) - p


CASES = {
    "Bratu, 200², inverse Laplacian": (*bratu(200), inverse_laplacian(200)),
    "Bratu, 20², no preconditioner": (*bratu(20), None),
    "Bratu, 200 points on a line, no preconditioner": (
        lambda u, c: jnp.diff(jnp.pad(u, 1), 2) + c * jnp.exp(u) / 201**2,
        jnp.zeros(200),
        None,
    ),
    "H-equation, 500 points": (
        lambda h, c: problems.Chandrasekhar(500, 0.99 * c).residual(h),
        jnp.ones(500),
        None,
    ),
    "Markov chain, 300 states (singular)": (chain, jnp.ones(300) / 300, None),
}


def forward(function):
    return lambda a: jax.jvp(function, (a,), (1.0,))[1]


def measure(name, residual, y0, preconditioner):
    def output(a, wrap):
        mixer = mixers.Auto(preconditioner=preconditioner)
        sol = scfjax.root_find(lambda y, a: wrap(residual(y, a)), mixer, y0, a, max_steps=5000)
        return jnp.mean(sol.value**2)

    def compiled(mode, wrap):
        return jax.jit(mode(lambda a: output(a, wrap)))

    modes, counts = {"solve": lambda f: f, "reverse": jax.grad, "forward": forward}, {}
    for label, mode in modes.items():
        calls.clear()
        compiled(mode, tick.bind)(1.0).block_until_ready()
        counts[label] = len(calls)
    extra = [counts[label] - counts["solve"] for label in ("reverse", "forward")]
    if "times" in sys.argv:
        plain = {label: compiled(mode, lambda x: x) for label, mode in modes.items()}
        times = race({label: lambda f=f: f(1.0) for label, f in plain.items()}, 7)
        print(f"{name}: {times['reverse'] / times['solve'] - 1:.1f}", file=sys.stderr)
    return name, counts["solve"], *extra, f"{max(extra) / counts['solve']:.1f}"


if __name__ == "__main__":
    describe_machine()
    header = ["Problem", "Solve", "Reverse", "Forward", "Ratio"]
    publish("problems", header, (measure(name, *case) for name, case in CASES.items()))
