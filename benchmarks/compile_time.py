"""Tracing and compiling `jax.jit(jax.hessian(f))` through a solve, each in a process of its own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import equinox as eqx
import jax
import numpy as np
from ase.build import bulk
from common import describe_machine, publish, timed
from pyscf import gto, scf

import scfjax
from scfjax import ksdft, ofdft, trust
from scfjax.interop import pyscf
from scfjax.interop.ase import system

QUICK = {"xla_backend_optimization_level": 1}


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
    return tracing, timed(lowered.compile)[1], timed(lowered.compile, QUICK)[1]


def row(case, rounds=3):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        times = np.array(list(pool.map(measure, [case] * rounds)))
    tracing, plain, quick = times.T
    medians = np.median([tracing, tracing + plain, tracing + quick], axis=1)
    return f"{FAMILIES[case]}: {case.__doc__[0].lower()}{case.__doc__[1:-1]}", *(
        f"{x:.1f}" for x in medians
    )


if __name__ == "__main__":
    describe_machine()
    header = ["Second derivative", "Tracing (s)", "With compiling (s)", "At level 1 (s)"]
    publish("hessians", header, map(row, FAMILIES))
