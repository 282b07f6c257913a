"""Kohn-Sham in JAX beside PySCF, and gradients through the solve beside pyscfad.

Each cell of a table runs in a process of its own, for its peak memory. Times run from the molecule
to the result, integrals and grid included. pyscfad gets the fastest of its ways.
"""

import json
import resource
import subprocess
import sys

import jax
import numpy as np
from common import describe_machine, table, timed
from pyscf import dft, scf

from tests.molecules import ordinary

jax.config.update("jax_enable_x64", True)
TOL = 1e-6  # of the orbital gradient
GRADIENTS = [
    (name, method, output)
    for name, method in [("H2O", "hf"), ("CH3OH", "hf"), ("H2O", "b3lyp"), ("CH3OH", "b3lyp")]
    for output in ("energy", "dipole")
]
PEERS_WAYS = "implicit", "implicit, lean", "unrolled", "unrolled, lean", "jit"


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


def theirs(name, method, output, way):
    import pyscfad.dft
    import pyscfad.gto
    import pyscfad.scf
    from pyscfad.scf import hf_lite

    pyscfad.config.update("pyscfad_scf_implicit_diff", "implicit" in way)
    pyscfad.config.update("pyscfad_moleintor_opt", "lean" in way)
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
        kind = pyscfad.scf.RHF if method == "hf" else lambda m: pyscfad.dft.RKS(m, xc=method)
        return jax.grad(lambda mol: finished(kind(mol)))(mol).coords

    return moving(jax.jit(jax.grad(traced)) if way == "jit" else eager, plain)


def moving(function, mol):
    """Each call has a geometry of its own, so that nothing is remembered from the last."""
    steps = iter(range(100))
    return lambda: function(mol.atom_coords() * (1 + 1e-7 * next(steps)))


def measured(*arguments):
    """The result, the first time, the median of three later ones, and the peak memory in GB."""
    run = subprocess.run([sys.executable, __file__, *arguments], capture_output=True, text=True)
    if run.returncode:
        print(f"{arguments} failed: {run.stderr.strip().splitlines()[-1:]}", file=sys.stderr)
        return None
    return json.loads(run.stdout.splitlines()[-1])


def benzene_row(code):
    energy, first, later, memory = measured("benzene", code)
    return [code, f"{energy:.8f}", f"{first:.1f}", f"{later:.1f}", f"{memory:.1f}"]


def gradient_row(case):
    gradient, first, later, memory = measured("ours", *case)
    ways = [way for way in PEERS_WAYS if way != "jit" or case[1] == "hf"]
    runs = {way: run for way in ways if (run := measured("theirs", *case, way))}
    way = min(runs, key=lambda way: runs[way][2])
    peer, _, peer_later, _ = runs[way]
    cells = [f"{first:.1f}", f"{later:.2f}", f"{memory:.1f}", f"{peer_later:.2f}"]
    least, difference = min(run[3] for run in runs.values()), np.subtract(gradient, peer)
    return [", ".join(case), *cells, f"{least:.1f}", way, f"{np.abs(difference).max():.0e}"]


if len(sys.argv) > 1:
    function = {"benzene": benzene, "ours": ours, "theirs": theirs}[sys.argv[1]](*sys.argv[2:])
    (result, first), later = timed(function), np.median([timed(function)[1] for _ in range(3)])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps([np.asarray(result).tolist(), first, later, peak]))
else:
    describe_machine()
    codes = "PySCF's kernel()", "solve(mf)", "minimise(problem)"
    table(["Code", "Energy", "First (s)", "Later (s)", "Peak (GB)"], map(benzene_row, codes))
    header = ["Gradient of", "First (s)", "Later (s)", "Peak (GB)", "pyscfad (s)", "Its peak (GB)"]
    table([*header, "Its fastest way", "Difference"], map(gradient_row, GRADIENTS))
