"""The reference molecules, as PySCF objects."""

import functools
from pathlib import Path

import jax
import numpy as np
from pyscf import gto, scf

from scfjax.interop.pyscf.descriptions import build_mean_field
from scfjax.suites.suite import read_data
from scfjax.trust.orbitals.rotations import Rotations

DATA = Path(__file__).parent / "data"
CASES = read_data("molecules")
PAPER, EVERYDAY, HARD = (
    {name: case for name, case in CASES.items() if case["kind"] == kind}
    for kind in ("core guess", "everyday", "many minima")
)
ORDINARY = (
    *("H2O", "NH3", "CH4", "CO", "N2", "HF", "C2H4", "H2CO"),
    *("CH3OH", "HCN", "CH3", "O2"),
)


def mean_field(name):
    return build_mean_field(CASES[name])


def rhodium_complex(stretch=1):
    """Thøgersen and others' (2004) RhCl(CO)₂(C₇H₁₀N₂), from the core guess.

    Francisco, Martínez and Martínez (2006) distort it by a `stretch` of 2. With 177 functions it
    is too dear for the loops over `CASES`.
    """
    read = gto.mole.fromfile(str(DATA / "structures" / "rh-complex.xyz"))
    atom = [
        (element, stretch * np.array(place)) for element, place in gto.format_atom(read, unit=1)
    ]
    mol = molecule(atom, {"default": "Ahlrichs VDZ", "Rh": "sto-3g"})
    return scf.RHF(mol).set(init_guess="1e")


def ordinary(name, basis="6-31g"):
    """A molecule of the G2 set, with RHF or UHF as its spin needs."""
    from ase.build import molecule

    atoms = molecule(name)
    spin = round(atoms.get_initial_magnetic_moments().sum())
    atom = list(zip(atoms.get_chemical_symbols(), atoms.positions, strict=True))
    return scf.HF(gto.M(atom=atom, basis=basis, spin=spin, verbose=0))


def molecule(atom="O 0 0 0.1; H 0 0.76 -0.47; H 0 -0.76 -0.47", basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options)


def coarse(mf):
    mf.grids.level = 1
    return mf


def dense_hessian(problem, sol, step=1e-4):
    """By central differences of the gradient, so with no use of the response."""
    frame, orbitals = sol.state.frame, sol.state.best.orbitals
    rotations = Rotations(frame, orbitals)
    turned = jax.jit(lambda x: frame.ao_density(frame.density(rotations.cayley(x))))
    gradient = jax.jit(lambda x, fock: jax.vjp(turned, x)[1](frame.occupancy * fock)[0])
    evaluate = functools.partial(jax.jit(lambda energy, d: energy.evaluate(d)), problem.energy)

    def slope(x):
        return gradient(x, evaluate(turned(x))[1])

    return np.array([slope(x) - slope(-x) for x in step * np.eye(rotations.count)]) / (2 * step)
