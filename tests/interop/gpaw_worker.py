"""Calculations for `mpiexec -n 2 gpaw python gpaw_worker.py`. Each rank writes what it saw."""

import hashlib
import json
from pathlib import Path

import jax
import numpy as np
from ase import Atoms
from ase.build import bulk
from gpaw import FD, GPAW, LCAO, PW, FermiDirac
from gpaw.mpi import world

from scfjax import mixers
from scfjax.interop.gpaw import Mixer

SPLITS = {
    "domain": {"domain": 2},
    "band": {"band": 2},
    "kpt": {"kpt": 2},
    # By default GPAW splits the density over all ranks, however it splits the orbitals.
    "copies": {"kpt": 2, "distribute_density": False},
}
RADICALS = [("pw", "domain"), ("pw", "kpt"), ("lcao", "domain"), *(("fd", name) for name in SPLITS)]


def crystal(parallel, mixer=None, communicator=None):
    """Silicon carbide, with its first atom on the second rank."""
    atoms = bulk("SiC", "zincblende", a=4.36)
    atoms.set_scaled_positions([[0.75] * 3, [0.0] * 3])
    atoms.calc = GPAW(
        mode=PW(200),
        kpts=(2, 2, 2),
        gpts=(12, 12, 12),
        nbands=6,
        mixer=Mixer(mixer),
        communicator=communicator,
        parallel=parallel,
        txt=None,
    )
    return atoms


def radical(mode, parallel):
    """BeH, in the lower half of a box, which on a grid has walls."""
    atoms = Atoms("HBe", [[2, 2, 1.7], [2, 2, 3.05]], cell=[4, 4, 6.4], magmoms=[0, 1])
    atoms.calc = GPAW(
        mode={"pw": PW(150), "fd": FD(), "lcao": LCAO()}[mode],
        gpts=(16, 16, 24),
        nbands=4,
        symmetry="off",
        occupations=FermiDirac(0.05),
        mixer=Mixer(),
        parallel=parallel,
        txt=None,
    )
    return atoms


def outcome(atoms):
    energy, density = atoms.get_potential_energy(), atoms.calc.dft.density
    wholes = (part.gather(broadcast=True).data for part in (density.nt_sR, density.D_asii))
    return {
        "energy": energy,
        "moment": atoms.get_magnetic_moment(),
        "iterations": atoms.calc.get_number_of_iterations(),
        "owners": density.atomdist.rank_a.tolist(),
        "bits": hashlib.sha256(b"".join(map(np.ndarray.tobytes, wholes))).hexdigest(),
    }


def along_two_moves(atoms):
    found = [outcome(atoms)]
    for move in [0.15, 0.2], [0.015, 0.02]:  # With the first, Be crosses the middle.
        atoms.positions[:, 2] += move
        found.append(outcome(atoms))
    return found


def restarts(parallel):
    """Both ways. GPAW refuses a file with `parallel` and `mixer` together."""
    atoms, found = crystal(parallel), []
    atoms.get_potential_energy()
    atoms.calc.write("crystal.gpw", mode="all")
    changed = GPAW("crystal.gpw", parallel=parallel)
    changed.dft.change(mixer=Mixer())
    atoms.set_cell(1.01 * atoms.cell, scale_atoms=True)
    for calc in (GPAW("crystal.gpw", mixer=Mixer()), changed):
        atoms.calc = calc
        found.append(outcome(atoms) | {"mixer": str(calc.dft.scf_loop.mixer)})
    return found


def failure(error):
    def fail(residual):
        raise error

    try:
        crystal({}, mixers.Linear(preconditioner=fail)).get_potential_energy()
    except BaseException as caught:
        return type(caught).__name__, str(caught)


def has_started_jax():
    try:
        jax.config.update("jax_num_cpu_devices", 2)
    except RuntimeError:
        return True
    return False


def main():
    class Local(Exception):
        """Pickle cannot carry this to another rank."""

    seen = {"errors": [failure(kind("no step")) for kind in (ValueError, KeyboardInterrupt, Local)]}
    seen["crystal"] = {name: outcome(crystal(split)) for name, split in SPLITS.items()}
    seen["radical"] = {
        f"{mode} {name}": along_two_moves(radical(mode, SPLITS[name])) for mode, name in RADICALS
    }
    seen["restarts"] = restarts(SPLITS["domain"])
    seen["alone"] = {"started": has_started_jax(), "platforms": jax.config.jax_platforms}
    own = world.new_communicator(np.array([world.rank]))
    seen["own"] = outcome(crystal({}, communicator=own)) | {"platforms": jax.config.jax_platforms}
    Path(f"rank{world.rank}.json").write_text(json.dumps(seen))


if __name__ == "__main__":
    main()
