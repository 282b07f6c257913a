"""Train the model of the response with which `trust.Auto` saves builds.

python training/molecules.py

It learns from small molecules of the G2 set in Hartree-Fock, PBE and B3LYP. Least squares fit it to
products with their exact orbital Hessians, and `tune` then refines it through the solver, judged on
other molecules. `benchmarks/trust_learned.py` tests the result on some that are in neither list.
"""

import itertools

import equinox as eqx
import jax
import numpy as np
import optax
import scipy.optimize
from ase.build import molecule
from pyscf import gto, scf

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf

jax.config.update("jax_enable_x64", True)

TRAINING = "H2O NH3 C2H4 CH3OH HCN H2CO HCOOH LiF CO SH2", "CH3 NH2 HCO O2 H2COH PH2"
VALIDATION = "CH4 N2 H2O2 CO2 HCl CH3Cl N2H4 LiH", "CH2_s3B1d NO2 C2H3 NH BeH"
# The two spreads must differ, or nothing would tell their terms apart.
START = dict.fromkeys(vars(trust.CoarseResponse()), 0.5) | {"far_spread": 1.0}
PROBES = 8  # random rotations of each molecule's orbitals
ROUNDS = 20

predict = eqx.filter_jit(eqx.filter_vmap(trust.CoarseResponse.predict, in_axes=(None, None, 0)))


def mean_field(name, basis, functional):
    atoms = molecule(name)
    atom = list(zip(atoms.symbols, atoms.positions, strict=True))
    spin = round(atoms.get_initial_magnetic_moments().sum())
    mol = gto.M(atom=atom, basis=basis, spin=spin, verbose=0)
    if functional is None:
        return scf.HF(mol)
    mf = mol.KS(xc=functional)
    mf.grids.level = 0
    return mf


def mean_fields(closed_shells, radicals):
    """Each molecule in Hartree-Fock and in Kohn-Sham theory. The bases take turns."""
    cases = [
        *itertools.product(closed_shells.split(), (None, "pbe")),
        *itertools.product(radicals.split(), (None, "b3lyp")),
    ]
    bases = itertools.cycle(("6-31g*", "def2-svp", "6-31g"))
    return [mean_field(name, next(bases), functional) for name, functional in cases]


def hessian_error(mf, rng):
    """A function of the model: its relative error in products with PySCF's orbital Hessian."""
    problem = scfjax_pyscf.problem(mf.run())
    spins, size, _ = problem.guess.shape
    orbitals = np.reshape(mf.mo_coeff, (spins, size, size))
    levels, filled = np.reshape(mf.mo_energy, (spins, 1, -1)), np.reshape(mf.mo_occ, (spins, 1, -1))
    gaps = np.where(filled > filled.swapaxes(1, 2), levels.swapaxes(1, 2) - levels, np.inf)

    # The solver scales each angle by the root of its gap, and moves most along the soft ones.
    angles = rng.normal(size=(PROBES, *gaps.shape)) / gaps**0.75
    changes = orbitals @ (angles + angles.swapaxes(2, 3)) @ orbitals.swapaxes(1, 2)

    def scaled(focks):
        return (orbitals.swapaxes(1, 2) @ np.asarray(focks) @ orbitals / np.sqrt(gaps))[
            :, gaps < np.inf
        ]

    respond = mf.gen_response(hermi=1)
    exact = scaled([respond(2 / spins * x.squeeze()).reshape(x.shape) for x in changes])
    return lambda model: (scaled(predict(model, problem, changes)) - exact) / np.linalg.norm(exact)


def fit(mfs):
    rng = np.random.default_rng(0)
    errors = [hessian_error(mf, rng) for mf in mfs]

    def model(numbers):
        return trust.CoarseResponse(**dict(zip(START, numbers, strict=True)))

    def residuals(numbers):
        return np.concatenate([error(model(numbers)).ravel() for error in errors])

    bounds = 0.05, np.inf  # `tune` works on a log scale, and could not move a zero
    found = scipy.optimize.least_squares(residuals, [*START.values()], bounds=bounds, ftol=1e-4)
    return model(found.x)


def solve(problem, response, **options):
    solver = trust.Auto(check_stability=False, history=12, response=response)
    return trust.minimise(problem, solver, **options)


def show(label, model):
    print(label, {name: round(float(value), 3) for name, value in vars(model).items()}, flush=True)


if __name__ == "__main__":
    fitted = fit(mean_fields(*TRAINING))
    show("Fitted:", fitted)
    tuned = scfjax.tune(
        solve,
        fitted,
        [scfjax_pyscf.problem(mf) for mf in mean_fields(*TRAINING)],
        validate=[scfjax_pyscf.problem(mf) for mf in mean_fields(*VALIDATION)],
        optimiser=optax.adam(optax.cosine_decay_schedule(0.15, ROUNDS)),
        rounds=ROUNDS,
    )
    show("Tuned:", tuned.solver)
