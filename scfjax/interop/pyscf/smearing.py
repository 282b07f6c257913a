"""A solve with smearing, reported as PySCF's own loop would."""

from typing import Any

import numpy as np

from ... import trust
from ...trust.solve import run_minimiser
from .mean_field import FockBuilder
from .mean_field.cycles import Cycles, is_watched
from .mean_field.kinds import from_pyscf_density
from .mean_field.results import MolecularOrbitals, fill_in, require_same_problem


def solve_with_smearing(
    builder: FockBuilder, problem: trust.Problem, mixer: Any, cycles: Cycles, options: Any
) -> trust.Solution:
    mf = builder.mf

    def report(density: Any, image: Any) -> None:
        if is_watched(mf):
            found, fock = _orbitals(builder, density), builder.fock(builder.potential(density))
            change = float(np.linalg.norm(image - density))
            cycles.report(builder.energy(density), change, density, fock, found)

    options = options | {"max_steps": int(min(options["max_steps"], cycles.limit))}
    solution = run_minimiser(problem, mixer, options, report)
    # One more build, so that the energy is that of the orbitals which are handed back.
    found = _orbitals(builder, solution.value)
    density = from_pyscf_density(mf, mf.make_rdm1(found.mo_coeff, found.mo_occ))
    energy = builder.energy(density)
    require_same_problem(builder, density, energy, found)
    fill_in(builder, bool(solution.converged), energy, found, int(solution.stats["num_steps"]))
    stats = solution.stats | {"num_evals": solution.stats["num_evals"] + 2}  # with the guess
    named = dict(zip(("orbital_energies", "orbitals", "occupations"), found, strict=True))
    return solution.of(solution, stats=stats, energy=energy, free_energy=mf.e_free, **named)


def _orbitals(builder: FockBuilder, density: Any) -> MolecularOrbitals:
    """Those of the density's F. As it fills them, PySCF notes the entropy for its free energy."""
    mf, fock = builder.mf, builder.fock(builder.potential(density))
    overlap, independent = mf.get_ovlp(), getattr(mf, "check_linear_dependency", None)
    levels, orbitals = mf.eig(fock, overlap, **({"x": independent(overlap)} if independent else {}))
    return MolecularOrbitals(levels, orbitals, np.asarray(mf.get_occ(levels, orbitals)))
