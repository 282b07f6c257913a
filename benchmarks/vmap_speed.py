"""Plain `jax.jit(jax.vmap(solve))` beside `lax.map` of the same solve, in each family."""

import jax
import jax.numpy as jnp
import numpy as np
from ase.build import bulk
from common import describe_machine, publish, race
from pyscf import gto, scf

import scfjax
from scfjax import ksdft, mixers, ofdft, trust
from scfjax.core.algebra import tree
from scfjax.interop import pyscf
from scfjax.interop.ase import system
from scfjax.problems import Bratu, Chandrasekhar

jax.config.update("jax_enable_x64", True)
describe_machine()
bratu, radiation = Bratu(), Chandrasekhar()
weights = jnp.asarray(np.random.default_rng(0).normal(0, 0.025, (1000, 1000)))
water = pyscf.problem(scf.RHF(gto.M(atom="O 0 0 0; H 0 .76 .59; H 0 -.76 .59", basis="cc-pvdz")))
aluminium = system(bulk("Al", a=4.03, cubic=True))
silicon = ksdft.Problem(system(bulk("Si"), {"Si": "gth-lda"}, cutoff=800), kpoints=(2, 2, 2))


def broyden(x):
    mixer = mixers.Broyden2(2e-4 + 3.5e-4 * x, 100, restart=0)
    return scfjax.root_find(bratu.residual, mixer, bratu.y0, max_steps=100)


def h_equation(x):
    return scfjax.fixed_point(radiation.fn, None, (1 + x) * radiation.y0)


def magnet(x, mixer=None):
    return scfjax.fixed_point(lambda m, _: jnp.tanh(2 * x * m), mixer, 0.5, throw=False)


def network(x):
    def layer(y, weights):
        return jnp.tanh(weights @ y + x)

    return scfjax.fixed_point(layer, mixers.Linear(1.0), jnp.zeros(1000), weights, throw=False)


def molecule(x):
    energy = tree.replace(water.energy, core=(1 + 0.02 * x) * water.energy.core)
    return trust.minimise(tree.replace(water, energy=energy))


CASES = {
    "Broyden's second method, Bratu": (broyden, 256),
    "`Auto`, H-equation": (h_equation, 64),
    "`Auto`, one unknown": (magnet, 1024),
    "`Linear`, one unknown, some fail": (lambda x: magnet(x, mixers.Linear()), 1024),
    "`Linear`, a shared matrix of 1000²": (network, 32),
    "`trust`, water": (molecule, 16),
    "`ofdft`, four atoms": (lambda x: ofdft.minimise(aluminium.scaled(1 + x / 20), ofdft.WT()), 32),
    "`ksdft`, silicon": (
        lambda x: ksdft.solve(tree.replace(silicon, temperature=0.002 + x / 200)),
        4,
    ),
}


def row(name, solve, members):
    def value(x):
        return solve(x).value

    x, forms = np.linspace(0, 1, members), [jax.vmap(value), lambda x: jax.lax.map(value, x)]
    batched, looped = race({f: lambda f=f: f(x) for f in map(jax.jit, forms)}, rounds=5).values()
    return name, members, f"{batched:.3f}", f"{looped:.3f}", f"{batched / looped:.2f}"


header = ["Solve", "Members", "`vmap` (s)", "`lax.map` (s)", "Its time over `lax.map`'s"]
publish("solves", header, (row(name, *case) for name, case in CASES.items()))
