"""Train the model of the response with which `trust.Auto` saves builds.

It learns from small molecules of the G2 set in Hartree-Fock, PBE and B3LYP, and is judged on
others. `benchmarks/trust_learned.py` tests the result on molecules that are in neither list.
"""

import itertools

import jax
import optax
from ase.build import molecule
from pyscf import gto, scf

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf

jax.config.update("jax_enable_x64", True)

TRAINING = "H2O NH3 C2H4 CH3OH HCN H2CO HCOOH LiF CO SH2", "CH3 NH2 HCO O2 H2COH PH2"
VALIDATION = "CH4 N2 H2O2 CO2 HCl CH3Cl N2H4 LiH", "CH2_s3B1d NO2 C2H3 NH BeH"
# Least squares on the exact orbital Hessians of eleven molecules gave about these.
START = trust.CoarseResponse(
    coulomb=0.97,
    fitted_exchange=0.15,
    charge_contact=0.7,
    spin_contact=0.5,
    exact_contact=0.4,
    near_exchange=0.3,
    near_spread=0.2,
    far_exchange=0.75,
    far_spread=1.5,
)


def problem(name, basis, functional):
    atoms = molecule(name)
    atom = list(zip(atoms.symbols, atoms.positions, strict=True))
    spin = round(atoms.get_initial_magnetic_moments().sum())
    mol = gto.M(atom=atom, basis=basis, spin=spin, verbose=0)
    if functional is None:
        return scfjax_pyscf.problem(scf.HF(mol))
    mf = mol.KS(xc=functional)
    mf.grids.level = 0
    return scfjax_pyscf.problem(mf)


def problems(closed_shells, radicals):
    """Each molecule in Hartree-Fock and in Kohn-Sham theory. The bases take turns."""
    cases = [
        *itertools.product(closed_shells.split(), (None, "pbe")),
        *itertools.product(radicals.split(), (None, "b3lyp")),
    ]
    bases = itertools.cycle(("6-31g*", "def2-svp", "6-31g"))
    return [problem(name, next(bases), functional) for name, functional in cases]


def solve(problem, response, **options):
    solver = trust.Auto(check_stability=False, history=12, response=response)
    return trust.minimise(problem, solver, **options)


if __name__ == "__main__":
    tuned = scfjax.tune(
        solve,
        START,
        problems(*TRAINING),
        validate=problems(*VALIDATION),
        optimiser=optax.adam(optax.cosine_decay_schedule(0.08, 40)),
        rounds=40,
    )
    print({name: round(float(value), 3) for name, value in vars(tuned.solver).items()})
