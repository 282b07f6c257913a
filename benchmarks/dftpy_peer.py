"""DFTpy, set up as its tutorials do, for the benchmarks that run beside it."""

import time

import numpy as np
from common import aluminium_file
from dftpy.constants import environ
from dftpy.field import DirectField
from dftpy.functional import Functional, TotalFunctional
from dftpy.grid import DirectGrid
from dftpy.ions import Ions
from dftpy.optimization import Optimization

from scfjax.planewave import BOHR, HARTREE

environ["LOGLEVEL"] = 4
assert environ["FFTLIB"] == "pyfftw", "install pyFFTW, so that DFTpy runs at its best"
SOLVERS = "TN", "CG-HS", "LBFGS"
NEAR = 0.01  # Energies within this many eV/atom belong to one minimum.


class Limited(TotalFunctional):
    deadline, most_calls, calls = np.inf, np.inf, 0

    def get_energy_potential(self, *args, **kwargs):
        object.__setattr__(self, "calls", self.calls + 1)
        if time.perf_counter() > self.deadline or self.calls > self.most_calls:
            raise TimeoutError
        return super().get_energy_potential(*args, **kwargs)


def posed(atoms, shape, kinetic, guess):
    """The density and the evaluator, with LDA, and Wang-Teter unless `kinetic` names another."""
    ions = Ions.from_ase(atoms)
    grid = DirectGrid(ions.cell, nr=shape, full=False)
    pseudo = Functional(type="PSEUDO", grid=grid, ions=ions, PP_list={"Al": aluminium_file()})
    density = DirectField(grid=grid)
    density[:] = ions.get_ncharges() / ions.cell.volume if guess is None else guess
    return density, Limited(
        KE=Functional(type="KEDF", **kinetic or {"name": "WT"}),
        XC=Functional(type="XC", name="LDA", libxc=False),
        HARTREE=Functional(type="HARTREE"),
        PSEUDO=pseudo,
    )


def energy_of(atoms, density, kinetic):
    density, total = posed(atoms, density.shape, kinetic, density)
    return total.Energy(rho=density) * HARTREE


def ground_state(
    atoms, shape, method, energy_tol, guess=None, kinetic=None, seconds=np.inf, most_calls=np.inf
):
    """To `energy_tol` eV per atom. Returns eV, the density, the evaluator."""
    deadline = time.perf_counter() + seconds
    density, total = posed(atoms, shape, kinetic, guess)
    object.__setattr__(total, "deadline", deadline)
    object.__setattr__(total, "most_calls", most_calls)
    options = {"econv": energy_tol * len(atoms) / HARTREE, "maxiter": 500}
    optimiser = Optimization(
        EnergyEvaluator=total, optimization_method=method, optimization_options=options
    )
    density = optimiser.optimize_rho(guess_rho=density)
    return total.Energy(rho=density) * HARTREE, density, total


def forces(density, total):
    """In eV/Å."""
    return np.asarray(total.get_forces(density, ions=total.PSEUDO.ions)) * HARTREE / BOHR


def potential_norm(density, total):
    """The root mean square of δL/δφ, which is what scfjax's `tol` bounds."""
    potential, rho = np.asarray(total(density).potential), np.asarray(density)
    mu = (potential * rho).sum() / rho.sum()
    return np.sqrt(np.mean(4 * rho * (potential - mu) ** 2))
