"""The builds that a PySCF scanner takes for each new geometry, with scfjax and without.

python benchmarks/trust_scanner.py

Each molecule vibrates in all its bonds and angles at once, by 0.15 bohr in all, for 30 steps at 20
to a period. The first geometry is left out of the means. PySCF's builds are its cycles, the start,
and the extra cycle after convergence.
"""

import numpy as np
from common import publish
from pyscf import dft, scf

from scfjax.interop.pyscf import trust_region
from tests.molecules import coarse, ordinary

AMPLITUDE, PERIOD, STEPS = 0.15, 20, 30


def vibration(mol, uneven=False):
    random = np.random.default_rng(0)
    mode = random.normal(size=(mol.natm, 3))
    mode -= mode.mean(0)
    times = np.cumsum(random.uniform(0.2, 1.8, STEPS) if uneven else np.ones(STEPS))
    for shift in AMPLITUDE * np.sin(2 * np.pi * times / PERIOD) / np.linalg.norm(mode):
        yield mol.set_geom_(mol.atom_coords() + shift * mode, unit="bohr", inplace=False)


def shaking(mol):
    """Each coordinate has a period of its own, so that no geometry comes back."""
    periods = np.random.default_rng(0).uniform(PERIOD, 3 * PERIOD, (mol.natm, 3))
    for step in range(STEPS):
        shift = AMPLITUDE * np.sin(2 * np.pi * step / periods) / np.sqrt(periods.size / 2)
        yield mol.set_geom_(mol.atom_coords() + shift, unit="bohr", inplace=False)


def row(label, mf, path):
    ours, peer, counts = trust_region(mf.copy()).as_scanner(), mf.as_scanner(), []
    for mol in path:
        assert abs(ours(mol) - peer(mol)) < 1e-7 and ours.solution.stable
        total, responses = (int(ours.solution.stats[f"num_{n}"]) for n in ("evals", "responses"))
        counts.append((total - responses, responses, total, peer.cycles + 2))
    return [label, *(f"{mean:.1f}" for mean in np.mean(counts[1:], axis=0))]


def rows():
    water, methyl = ordinary("H2O", "cc-pvdz").mol, ordinary("CH3").mol
    yield row("H₂O, RHF, vibration", scf.RHF(water), vibration(water))
    yield row("H₂O, RHF, uneven steps", scf.RHF(water), vibration(water, uneven=True))
    yield row("H₂O, RHF, many periods", scf.RHF(water), shaking(water))
    yield row("H₂O, PBE, vibration", coarse(dft.RKS(water, xc="pbe")), vibration(water))
    yield row("CH₃, UHF, vibration", scf.UHF(methyl), vibration(methyl))
    formaldehyde = ordinary("H2CO").mol
    yield row("H₂CO, RHF, many periods", scf.RHF(formaldehyde), shaking(formaldehyde))
    yield row("CH₃, UHF, many periods", scf.UHF(methyl), shaking(methyl))
    for label, name in (("NH₂", "NH2"), ("OH", "OH")):
        radical = ordinary(name).mol
        yield row(f"{label}, UHF, vibration", scf.UHF(radical), vibration(radical))


publish("paths", ["Path", "Fock builds", "Responses", "Both", "PySCF"], rows())
