"""A smeared mean-field object, as the fixed point of `trust.ThermalMap`."""

from typing import Any

import jax
import numpy as np

from ... import trust
from ...core.algebra import tree
from ...core.outcome import Solution
from .mean_field.builder import Builder
from .mean_field.cycles import Cycles, is_watched
from .mean_field.kinds import our_density, their_density
from .mean_field.results import MolecularOrbitals, fill_in, require_same_problem


def solve_smeared(
    builder: Builder, problem: trust.Problem, mixer: Any, cycles: Cycles, options: Any
) -> Solution:
    from ...mixers.fixed_point import as_mixer, fixed_point

    mf, mixer = builder.mf, as_mixer(mixer)
    thermal = trust.ThermalMap.of(problem)

    def step(density: Any, _: Any) -> Any:
        image = thermal(density)
        if is_watched(mf):
            energy, fock, found = _at(builder, density)
            cycles.report(energy, float(tree.norm(image - density)), density, fock, found)
        return image

    options = options | {"max_steps": int(min(options["max_steps"], cycles.limit))}
    with jax.enable_x64(True):
        solution = jax.device_get(fixed_point(step, mixer, thermal.y0, jit=False, **options))
    # One more build, so that the energy is that of the orbitals which are handed back.
    _, fock, found = _at(builder, solution.value)
    density = our_density(mf, mf.make_rdm1(found.mo_coeff, found.mo_occ))
    energy = _energy(builder, density)
    require_same_problem(builder, density, energy, found)
    fill_in(builder, bool(solution.converged), energy, found, int(solution.stats["num_steps"]))
    properties = {"energy": energy, "free_energy": mf.e_free, "fock": fock, "stable": None}
    properties |= dict(zip(("orbital_energies", "orbitals", "occupations"), found, strict=True))
    stats = solution.stats | {"num_evals": solution.stats["num_evals"] + 2}  # with the guess
    return tree.replace(solution, stats=stats, properties=solution.properties | properties)


def _at(builder: Builder, density: Any) -> tuple[float, np.ndarray, MolecularOrbitals]:
    """The energy, F and its orbitals. PySCF notes the entropy and the free energy on the way."""
    mf, potential = builder.mf, builder.potential(density)
    fock, overlap = builder.fock(potential), mf.get_ovlp()
    independent = getattr(mf, "check_linear_dependency", None)
    levels, orbitals = mf.eig(fock, overlap, **({"x": independent(overlap)} if independent else {}))
    found = MolecularOrbitals(levels, orbitals, np.asarray(mf.get_occ(levels, orbitals)))
    return _energy(builder, density), fock, found


def _energy(builder: Builder, density: Any) -> float:
    matrix = their_density(builder.mf, density)
    return float(builder.mf.energy_tot(matrix, builder.core, builder.potential(density)))
