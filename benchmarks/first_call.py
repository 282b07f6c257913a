"""The wait for a first answer, beside the last release's. Imports are not timed.

Arguments choose rows: `python benchmarks/first_call.py fixed_point gradient`.
"""

import jax
from ase.build import bulk
from common import describe_machine, publish, timed
from fresh import answer_if_asked, beside_release, chosen

from scfjax import fixed_point as solve
from scfjax.mixers import Auto
from scfjax.problems import Chandrasekhar

jax.config.update("jax_enable_x64", True)


def h_equation():
    """The mean of its solution, as a function of the albedo."""
    start = Chandrasekhar().y0
    return lambda albedo: solve(Chandrasekhar(albedo=albedo).fn, Auto(), start).value.mean()


def fixed_point():
    """`fixed_point` with `Auto`, on the H-equation"""
    return timed(h_equation(), 0.9)[1]


def gradient():
    """Its `jax.grad`, with no solve before it"""
    return timed(jax.grad(h_equation()), 0.9)[1]


def jitted_gradient():
    """The same within `jax.jit`"""
    return timed(jax.jit(jax.grad(h_equation())), 0.9)[1]


def kohn_sham():
    """`KohnSham` energy and forces, on two rattled silicon atoms"""
    from scfjax.interop.ase import KohnSham

    atoms = bulk("Si")
    atoms.rattle(0.05, seed=0)
    atoms.calc = KohnSham(
        pseudopotentials={"Si": "gth-lda"}, xc="LDA", orbital_cutoff=200, kpts=(3, 3, 3)
    )
    return timed(lambda: (atoms.get_potential_energy(), atoms.get_forces()))[1]


CASES = {case.__name__: case for case in (fixed_point, gradient, jitted_gradient, kohn_sham)}


def row(name):
    ours, released = beside_release(name)
    return CASES[name].__doc__, f"{ours:.2f}", f"{released:.2f}", f"{ours / released:.2f}"


if __name__ == "__main__":
    answer_if_asked(CASES)
    names = chosen(CASES)
    describe_machine()
    publish("first_calls", ["First call", "Time (s)", "In 0.2.0 (s)", "Ratio"], map(row, names))
