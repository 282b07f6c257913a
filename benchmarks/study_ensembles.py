"""A study of different structures from a cold start, beside the last release, which did not pad.

Each figure is from a process of its own, and covers the call of `study`.
"""

import json
import logging
import os
import subprocess
import sys
import time

import jax
import numpy as np

import scfjax

jax.config.update("jax_enable_x64", True)


def cells():
    """Alloys of 2 to 8 atoms, no two of one composition and order, on 24³ points."""
    from ase.build import bulk

    from scfjax.interop.ase import system

    generator, found = np.random.default_rng(0), {}
    while len(found) < 64:
        size = generator.integers(2, 9)
        atoms = bulk("Al", a=4.0).repeat(2)[:size]
        atoms.symbols = generator.choice(["Al", "Si"], size)
        atoms.set_cell(atoms.cell * (size / 8) ** (1 / 3), scale_atoms=True)
        atoms.rattle(0.05, rng=generator)
        found["".join(atoms.symbols)] = system(atoms, grid=(24, 24, 24))
    return (lambda cell: scfjax.ofdft.minimise(cell, scfjax.ofdft.WT())), found


def molecules():
    """The 32 smallest closed shells of the G2 set, in RHF/6-31G."""
    from ase.collections import g2
    from pyscf import gto, scf

    from scfjax.interop.pyscf import problem

    closed = [x for x in g2 if len(x) > 1 and not x.get_initial_magnetic_moments().any()]
    atoms = (list(zip(x.symbols, x.positions, strict=True)) for x in closed)
    built = sorted((gto.M(atom=x, basis="6-31g") for x in atoms), key=lambda mol: mol.nao)
    return scfjax.trust.minimise, [problem(scf.RHF(mol)) for mol in built[:32]]


def measure(ensemble):
    solve, problems = ENSEMBLES[ensemble]()
    programs = []
    logging.getLogger("jax._src.interpreters.pxla").addFilter(programs.append)
    start = time.perf_counter()
    with jax.log_compiles():
        found = scfjax.study(solve, problems, progress=False)
    seconds = time.perf_counter() - start
    assert found["converged"].all()
    compilations = sum(any(x in each.getMessage()[:40] for x in SOLVES) for each in programs)
    return compilations, seconds, found["energy"].tolist()


def in_new_process(ensemble, package):
    environment = os.environ | {"PYTHONPATH": str(package)}
    command = [sys.executable, __file__, ensemble]
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def row(ensemble):
    ours, old = (in_new_process(ensemble, package) for package in (ROOT, released_package()))
    error = np.abs(np.subtract(ours[2], old[2])).max()
    times = f"{ours[1]:.1f}", f"{old[1]:.1f}", f"{ours[1] / old[1]:.2f}"
    return ensemble, ours[0], old[0], *times, f"{error:.0e}"


ENSEMBLES = {"64 orbital-free cells": cells, "32 molecules": molecules}
SOLVES = "_stretch", "_chunk"  # the compiled program of a study, now and in the release

if sys.argv[1:]:
    print(json.dumps(measure(sys.argv[1])))
else:
    from common import ROOT, describe_machine, publish, released_package

    describe_machine()
    counts, times = ["Compilations", "In 0.2.0"], ["Time (s)", "In 0.2.0 (s)", "Ratio"]
    header = ["Ensemble", *counts, *times, "Energies differ by (Hartree)"]
    publish("ensembles", header, map(row, ENSEMBLES))
