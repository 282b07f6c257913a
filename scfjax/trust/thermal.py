"""The SCF map of a molecule at finite temperature (Marks and Luke 2008, Eqs. I.1 and I.2)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.algebra import cast, fermi
from ..core.checks import require_range
from ..core.scalars import Real, Scalar, as_leaf
from .energies import Matrices
from .frame import sandwich
from .problem import Problem


class ThermalMap(eqx.Module):
    """D → [1 + exp((F(D) - μ)/T)]⁻¹, for `scfjax.fixed_point`. Each spin keeps its electrons.

    If the problem's energy is computed outside JAX, solve with `jit=False`.

    Attributes:
        problem: A closed-shell or unrestricted problem.
        temperature: k_B T in Hartree.
    """

    problem: Problem
    temperature: Real = eqx.field(converter=as_leaf)

    def __check_init__(self) -> None:
        require_range("temperature", self.temperature)
        if self.problem.shared_orbitals:
            raise ValueError("Shared orbitals (ROHF) have no Fermi-Dirac map. Use UHF.")

    @property
    def y0(self) -> Array:
        """The map's image of the problem's guess, which has the right number of electrons."""
        return self(self.problem.unstacked(self.problem.guess))

    def __call__(self, density: Array, args: Any = None) -> Array:
        problem, temperature = cast((self.problem, self.temperature), self.problem.dtype)
        frame = problem.frame()
        fock = sandwich(frame.basis, problem.energy.evaluate(_stack(problem, density))[1])
        counts = jnp.array(frame.occupied, fock.dtype)
        filled = jax.vmap(fermi.density_matrix, (0, 0, None))(fock, counts, temperature)
        return problem.unstacked(frame.outward(filled))

    def free_energy(self, density: Array) -> Scalar:
        """E - TS, at a fixed point."""
        frame, density = self.problem.frame(), _stack(self.problem, density)
        energy, fock = self.problem.energy.evaluate(density)
        for levels, count in zip(
            jnp.linalg.eigvalsh(sandwich(frame.basis, fock)), frame.occupied, strict=True
        ):
            mu = fermi.find_fermi_level(levels, 1.0, count, self.temperature)
            disorder = fermi.entropy(levels, mu, self.temperature).sum()
            energy -= frame.occupancy * self.temperature * disorder
        return energy


def _stack(problem: Problem, density: Array) -> Matrices:
    return jnp.asarray(density, problem.dtype).reshape(problem.guess.shape)
