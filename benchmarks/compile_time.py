"""Tracing and compiling `jax.jit(jax.hessian(f))` through a solve, beside the last release.

Arguments choose rows: `python benchmarks/compile_time.py mixers molecule`.
"""

import functools

import equinox as eqx
import jax
from ase.build import bulk
from common import describe_machine, publish, timed
from fresh import answer_if_asked, beside_release, chosen
from pyscf import gto, scf

import scfjax
from scfjax import ksdft, ofdft, trust
from scfjax.interop import pyscf
from scfjax.interop.ase import system


def mixers():
    """The H-equation, by the albedo."""
    start = scfjax.problems.Chandrasekhar().y0

    def mean(x):
        fn = scfjax.problems.Chandrasekhar(albedo=0.9 + x).fn
        return scfjax.fixed_point(fn, None, start).value.mean()

    return mean


def molecule():
    """Water's energy, by a field."""
    mol = gto.M(atom="O 0 0 0; H 0 .76 .59; H 0 -.76 .59", basis="cc-pvdz")
    problem, z = pyscf.problem(scf.RHF(mol)), pyscf.dipole_integrals(mol)[2]

    def energy(x):
        core = problem.energy.core + x * z
        return trust.minimise(eqx.tree_at(lambda p: p.energy.core, problem, core)).energy

    return energy


def orbital_free():
    """Aluminium's energy, by the lattice constant."""
    solid = system(bulk("Al", a=4.03))
    return lambda x: ofdft.minimise(solid.scaled(1 + x), ofdft.WT()).energy


def kohn_sham():
    """Silicon's energy, by the lattice constant."""
    solid = system(bulk("Si"), {"Si": "gth-lda"}, cutoff=800)
    problem = ksdft.Problem(solid, kpoints=(2, 2, 2))
    return lambda x: ksdft.solve(problem.with_system(solid.scaled(1 + x))).energy


FAMILIES = {
    mixers: "`fixed_point`",
    molecule: "`trust`",
    orbital_free: "`ofdft`",
    kohn_sham: "`ksdft`",
}


def measure(case):
    jax.config.update("jax_enable_x64", True)
    lowered, tracing = timed(jax.jit(jax.hessian(case())).lower, 0.0)
    return tracing, tracing + timed(lowered.compile)[1]


def row(case):
    (tracing, ours), (_, released) = beside_release(case.__name__)
    label = f"{FAMILIES[case]}: {case.__doc__[0].lower()}{case.__doc__[1:-1]}"
    return label, *(f"{x:.1f}" for x in (tracing, ours, released)), f"{ours / released:.2f}"


if __name__ == "__main__":
    cases = {case.__name__: case for case in FAMILIES}
    answer_if_asked({name: functools.partial(measure, case) for name, case in cases.items()})
    names = chosen(cases)
    describe_machine()
    header = ["Second derivative", "Tracing (s)", "With compiling (s)", "In 0.2.0 (s)", "Ratio"]
    publish("hessians", header, (row(cases[name]) for name in names))
