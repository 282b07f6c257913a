"""Liquid aluminium at 1200 K: 2000 steps of molecular dynamics, and its pair distribution.

The default WGC99 collapses once atoms come close, so this takes the stabilised Wang-Teter form.
"""

import matplotlib.pyplot as plt
import numpy as np
from ase import units
from ase.build import bulk
from ase.md.bussi import Bussi
from ase.md.velocitydistribution import thermalize_momenta

from scfjax import ofdft
from scfjax.interop.ase import OFDFT

rng = np.random.default_rng(0)
atoms = bulk("Al", a=4.27, cubic=True).repeat(2)  # the liquid's density, 2.3 g/cm³
atoms.calc = OFDFT(kinetic=ofdft.StabilisedWT())
thermalize_momenta(atoms, 4000, rng=rng)  # enough to melt it
start, temperatures, distances = atoms.get_positions(), [], []
dynamics = Bussi(atoms, 2 * units.fs, 1200, taut=200 * units.fs, rng=rng)
for step, _ in enumerate(dynamics.irun(2000)):
    if step > 500 and step % 10 == 0:
        temperatures.append(atoms.get_temperature())
        distances.append(atoms.get_all_distances(mic=True).ravel())

counts, edges = np.histogram(distances, np.linspace(1, atoms.cell[0, 0] / 2, 40))
shells = 4 / 3 * np.pi * np.diff(edges**3)
g = counts / (len(distances) * shells * len(atoms) ** 2 / atoms.get_volume())
r = (edges[1:] + edges[:-1]) / 2
plt.plot(r, g)
plt.gca().set(xlabel="r (Å)", ylabel="g(r)")
plt.savefig("liquid.png")

wandered = np.sqrt(np.mean(np.sum((atoms.positions - start) ** 2, axis=1)))
print(f"{dynamics.nsteps} steps at {np.mean(temperatures):.0f} K. Atoms moved {wandered:.1f} Å.")
print(f"The first peak is {g.max():.1f} high, at {r[g.argmax()]:.2f} Å. Saved liquid.png")
assert abs(np.mean(temperatures) - 1200) < 150 and wandered > 2
