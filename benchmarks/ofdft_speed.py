"""256 rattled Al atoms with Wang-Teter, from Atoms to energy: scfjax beside DFTpy.

Also the compiled solve beside the last release's, and the cost of one energy-and-potential
evaluation, beside its bare FFTs.
"""

import dftpy_peer
import jax
import numpy as np
from common import (
    ROOT,
    aluminium_file,
    describe_machine,
    publish,
    race,
    released_package,
    structure,
    table,
    timed,
)
from ofdft_timer import SHAPE, ground_state, later_calls

from scfjax import ofdft
from scfjax.core.loop import solver_jit
from scfjax.interop import ase as scfjax_ase

describe_machine()
atoms, shape = structure("al256-rattled"), SHAPE
files = {"Al": aluminium_file()}


def ours():
    return ground_state(atoms)


def theirs(method, tol):
    return lambda: dftpy_peer.ground_state(atoms, shape, method, tol)[0]


# Each code's first call in the process includes its compilation or its FFT planning.
# 1e-6 eV per atom is a loose criterion; 1e-10 comes close to scfjax's potential norm.
energy, first = timed(ours)
_, their_first = timed(theirs("TN", 1e-6))
peers = {
    ("TN", 1e-6): "DFTpy, truncated Newton",
    ("LBFGS", 1e-6): "DFTpy, L-BFGS",
    ("CG-HS", 1e-6): "DFTpy, conjugate gradients",
    ("TN", 1e-10): "DFTpy, truncated Newton, as far as ours",
}
times = race({"scfjax": ours} | {peer: theirs(*peer) for peer in peers}, rounds=3)
norm = atoms.calc.solution.residual_norm
rows = [["scfjax", f"{energy:.4f}", f"{norm:.0e}", f"{first:.2f}", f"{times['scfjax']:.2f}", ""]]
for peer in peers:
    energy, *converged = dftpy_peer.ground_state(atoms, shape, *peer)
    rows.append(
        [
            peers[peer],
            f"{energy:.4f}",
            f"{dftpy_peer.potential_norm(*converged):.0e}",
            f"{their_first:.2f}" if peer == ("TN", 1e-6) else "",
            f"{times[peer]:.2f}",
            f"{times[peer] / times['scfjax']:.1f}",
        ]
    )
publish("codes", ["Code", "Energy (eV)", "Potential norm", "First (s)", "Later (s)", "Ratio"], rows)

seconds, cores = later_calls([released_package(), ROOT])
versions = zip(["The last release", "scfjax"], seconds, cores, strict=True)
publish(
    "release",
    ["Version", "Later (s)", "Busy cores", "Speed"],
    [[name, f"{t:.3f}", f"{busy:.2f}", f"{seconds[0] / t:.2f}"] for name, t, busy in versions],
)

# The evaluation and its bare transforms are each timed in a compiled loop, as in a solve, and as
# calls of their own, where XLA spreads each transform over the cores.
jax.config.update("jax_enable_x64", True)
REPEATS = 20
system, phi = scfjax_ase.system(atoms, files, grid=shape), atoms.calc.solution.value


@solver_jit
def evaluations(problem, point):
    def again(_, point):
        return ofdft.evaluate(problem, point.phi - 1e-9 * point.gradient)

    return jax.lax.fori_loop(0, REPEATS, again, point)


@jax.jit
def round_trips(fields):
    return [jax.numpy.fft.irfftn(jax.numpy.fft.rfftn(field)) for field in fields]


@solver_jit
def looped(fields):
    return jax.lax.fori_loop(0, REPEATS, lambda _, fields: round_trips(fields), fields)


def called(function, *args):
    for _ in range(REPEATS):
        jax.block_until_ready(function(*args))


def evaluation_row(kinetic, ffts):
    problem, evaluate = ofdft.problem(system, kinetic), solver_jit(ofdft.evaluate)
    point = evaluate(problem, phi)
    fields = jax.device_put([phi + i for i in range(ffts // 2)])
    contest = [
        lambda: evaluations(problem, point),
        lambda: looped(fields),
        lambda: called(evaluate, problem, point.phi),
        lambda: called(round_trips, fields),
    ]
    times = np.array(list(race(dict(enumerate(contest)), rounds=11).values())) * 1e3 / REPEATS
    cells = (
        f"{whole:.1f} / {bare:.1f} = {whole / bare:.2f}" for whole, bare in times.reshape(2, 2)
    )
    return [type(kinetic).__name__, ffts, *cells]


print("An evaluation over its bare FFTs, in ms\n")
table(
    ["Functional", "FFTs", "In a loop", "As separate calls"],
    [evaluation_row(ofdft.WT(), 6), evaluation_row(ofdft.WGC99(), 16)],
)
