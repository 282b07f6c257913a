"""Kohn-Sham in JAX beside PySCF, and gradients through the solve beside pyscfad.

Each cell of a table runs in a process of its own, for its peak memory. Times run from the molecule
to the result, integrals and grid included. pyscfad gets the fastest of its ways: for Hartree-Fock
its solver that can be jitted, and otherwise implicit derivatives with its lean integral rules.
Unrolled derivatives and its plain rules are slower. It needs the extra `bench-pyscfad`.
"""

import itertools
import json
import resource
import subprocess
import sys

import jax
import numpy as np
from common import describe_machine, publish, timed
from pyscf import dft, scf

from tests.molecules import ordinary

jax.config.update("jax_enable_x64", True)
TOL = 1e-6  # of the orbital gradient
CODES = {
    "PySCF's kernel()": "PySCF's `kernel()`",
    "solve(mf)": "`solve(mf)`",
    "minimise(problem)": "`trust.minimise(problem)`",
}
GRADIENTS = [
    (name, method, output)
    for name, method in [("H2O", "hf"), ("CH3OH", "hf"), ("H2O", "b3lyp"), ("CH3OH", "b3lyp")]
    for output in ("energy", "dipole")
]


def benzene(code):
    from scfjax import trust
    from scfjax.interop import pyscf as scfjax_pyscf

    mol, solver = ordinary("C6H6", "6-31g*").mol, trust.Auto(check_stability=False)
    if code == "PySCF's kernel()":
        return lambda: dft.RKS(mol, xc="b3lyp").kernel()
    if code == "solve(mf)":
        return lambda: scfjax_pyscf.solve(dft.RKS(mol, xc="b3lyp"), solver).energy
    mf = dft.RKS(mol, xc="b3lyp")
    problem = scfjax_pyscf.problem(mf)
    return lambda: trust.minimise(problem, solver, tol=mf.conv_tol**0.5).energy


def ours(name, method, output):
    from scfjax import trust
    from scfjax.interop import pyscf as scfjax_pyscf

    mol = ordinary(name, "6-31g*").mol
    mf = scf.RHF(mol) if method == "hf" else dft.RKS(mol, xc=method)

    def result(x):
        problem = scfjax_pyscf.problem(mf, positions=x)
        sol = trust.minimise(problem, trust.Auto(check_stability=False), tol=TOL)
        return sol.energy if output == "energy" else scfjax_pyscf.dipole(mol, sol.value, x).sum()

    return moving(jax.jit(jax.grad(result)), mol)


def theirs(name, method, output):
    import pyscfad.dft
    import pyscfad.gto
    from pyscfad.scf import hf_lite

    pyscfad.config.update("pyscfad_scf_implicit_diff", True)
    pyscfad.config.update("pyscfad_moleintor_opt", True)
    pyscfad.dft.rks.RKS.second_grids = None  # which PySCF 2.15 expects of it
    plain = ordinary(name, "6-31g*").mol

    def finished(mf, guess=None):
        mf.conv_tol, mf.conv_tol_grad = 1e-9, TOL
        energy = mf.kernel(guess)
        return energy if output == "energy" else mf.dip_moment(unit="au", verbose=0).sum()

    def traced(x):
        mol = pyscfad.gto.MoleLite(tuple(plain.elements), x, "6-31g*", verbose=0)
        return finished(hf_lite.SCF(mol), scf.hf.get_init_guess(plain))

    def eager(x):
        mol = pyscfad.gto.Mole(atom=list(zip(plain.elements, x, strict=True)), unit="bohr")
        mol.build(basis="6-31g*", verbose=0, trace_exp=False, trace_ctr_coeff=False)
        return jax.grad(lambda mol: finished(pyscfad.dft.RKS(mol, xc=method)))(mol).coords

    return moving(jax.jit(jax.grad(traced)) if method == "hf" else eager, plain)


def moving(function, mol):
    """Each call has a geometry of its own, so that nothing is remembered from the last."""
    steps = itertools.count()
    return lambda: function(mol.atom_coords() * (1 + 1e-7 * next(steps)))


def measured(*arguments):
    """The result, the first time, the median of the later ones, and the peak memory in GB."""
    output = subprocess.check_output([sys.executable, __file__, *arguments], text=True)
    return json.loads(output.splitlines()[-1])


def benzene_row(code):
    energy, first, later, memory = measured("benzene", code)
    return [CODES[code], f"{energy:.8f}", f"{first:.1f}", f"{later:.1f}", f"{memory:.1f}"]


def gradient_row(case):
    gradient, first, later, memory = measured("ours", *case)
    peer, _, peer_later, peer_memory = measured("theirs", *case)
    cells = [
        f"{first:.1f}",
        f"{later:.3f}",
        f"{memory:.1f}",
        f"{peer_later:.3f}",
        f"{peer_memory:.1f}",
    ]
    return [
        f"{case[0]}, {case[1].upper()}, {case[2]}",
        *cells,
        f"{np.abs(np.subtract(gradient, peer)).max():.0e}",
    ]


if len(sys.argv) > 1:
    function = {"benzene": benzene, "ours": ours, "theirs": theirs}[sys.argv[1]](*sys.argv[2:])
    (result, first), times = timed(function), []
    while len(times) < 3 or sum(times) < 3:
        times.append(timed(function)[1])
    later = np.median(times)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps([np.asarray(result).tolist(), first, later, peak]))
else:
    describe_machine()
    header = ["Code", "Energy", "First (s)", "Later (s)", "Peak (GB)"]
    publish("benzene", header, map(benzene_row, CODES))
    header = ["Gradient of", "First (s)", "Later (s)", "Peak (GB)", "pyscfad (s)", "Its peak (GB)"]
    publish("gradients", [*header, "Difference"], map(gradient_row, GRADIENTS))
