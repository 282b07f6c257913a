"""One step of molecular dynamics, 256 Al atoms with Wang-Teter: scfjax beside DFTpy.

Both find the energy and the forces along one trajectory. DFTpy starts from its last density.
"""

import dftpy_peer
import numpy as np
from ase import units
from ase.build import bulk
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet
from common import aluminium_file, describe_machine, publish, table, timed

from scfjax import ofdft
from scfjax.interop.ase import OFDFT

describe_machine()
atoms, shape = bulk("Al", a=3.97, cubic=True).repeat(4), (64, 64, 64)
thermalize_momenta(atoms, 900, rng=np.random.default_rng(0))
atoms.calc = OFDFT(kinetic=ofdft.WT(), pseudopotentials={"Al": aluminium_file()}, grid=shape)
dynamics = VelocityVerlet(atoms, 2 * units.fs)
dynamics.run(5)
states = dict.fromkeys([("TN", 1e-6), ("TN", 1e-10)])


def theirs(peer):
    guess = states[peer] and states[peer][0]
    states[peer] = dftpy_peer.ground_state(atoms, shape, *peer, guess)[1:]
    return dftpy_peer.forces(*states[peer])


times, forces = [], {}
for _ in range(7):
    times.append([timed(dynamics.step)[1]])
    for peer in states:
        forces[peer], seconds = timed(theirs, peer)
        times[-1].append(seconds)

ours, *others = np.median(times[1:], axis=0)
rows = [["scfjax", f"{atoms.calc.solution.residual_norm:.0e}", "", f"{ours:.3f}", ""]]
for peer, seconds in zip(states, others, strict=True):
    norm, gap = (
        dftpy_peer.potential_norm(*states[peer]),
        abs(forces[peer] - atoms.get_forces()).max(),
    )
    cells = f"{norm:.0e}", f"{gap * 1e3:.2f}", f"{seconds:.3f}", f"{seconds / ours:.1f}"
    rows.append(["DFTpy {}, {:g} eV/atom".format(*peer), *cells])
table(["Code", "Potential norm", "Forces differ by (meV/Å)", "Step (s)", "Ratio"], rows)
gap = max(abs(found - atoms.get_forces()).max() for found in forces.values())
header = ["Cell", "Step (s)", "DFTpy's step (s)", "Forces differ by (meV/Å)"]
publish("step", header, [["256 Al atoms", f"{ours:.2f}", f"{min(others):.2f}", f"{gap * 1e3:.2f}"]])
