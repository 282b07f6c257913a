"""The SCF map of a molecule at finite temperature (Marks and Luke 2008, Eqs. I.1 and I.2)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import cast, divide, fermi
from ...core.checks import require_range
from ...core.scalars import Real, Scalar, as_leaf
from ..energies.base import Matrices, occupancy
from ..orbitals.frame import sandwich
from ..problem import Problem
from ..response.degeneracy import with_parted_levels
from ..response.orders import derivative_order, up_to_order
from ..symmetry import ROUGH, irreps_in_force

_TOO_HIGH = "With smearing, the density has two derivatives and the free energy three."


class ThermalMap(eqx.Module):
    """D → [1 + exp((F(D) - μ)/T)]⁻¹, for `scfjax.fixed_point`.

    If JAX cannot trace the problem's energy, solve with `jit=False`.

    Attributes:
        problem: A closed-shell or unrestricted problem.
        temperature: k_B T in Hartree.
        fix_spin: Whether each spin keeps its electrons. Otherwise the two share one μ.
        electrons: For a closed shell, a total other than the problem's, which may be odd.
    """

    problem: Problem
    temperature: Real = eqx.field(converter=as_leaf)
    fix_spin: bool = eqx.field(default=True, static=True, kw_only=True)
    electrons: float | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_range("temperature", self.temperature)
        if self.problem.shared_orbitals:
            raise ValueError("Shared orbitals (ROHF) have no Fermi-Dirac map. Use UHF.")
        if self.problem.irreps is not None and self.problem.irreps.any_fixed:
            raise ValueError("Fermi-Dirac occupations cannot keep `irrep_electrons`.")
        if self.electrons is not None:
            require_range("electrons", self.electrons, 0, 2 * self.problem.span.shape[1])
            if len(self.problem.occupied) == 2:
                raise ValueError("`electrons` is for a closed shell, not for two spins.")

    @classmethod
    def of(cls, problem: Problem) -> "ThermalMap":
        """With the problem's own `smearing`."""
        if (smearing := problem.smearing) is None:
            raise ValueError("This problem has no smearing. Use ThermalMap(problem, temperature).")
        fix_spin, electrons = smearing.fix_spin, smearing.electrons
        return cls(problem, smearing.temperature, fix_spin=fix_spin, electrons=electrons)

    @property
    def y0(self) -> Array:
        """The map's image of the problem's guess, which has the right number of electrons."""
        return self(self.problem.unstacked(self.problem.guess))

    def __call__(self, density: Array, args: Any = None) -> Array:
        problem, temperature = cast((self.problem, self.temperature), self.problem.dtype)
        frame = problem.frame()
        fock = self.inward(problem.energy.evaluate(_stack(problem, density))[1])
        filled = jax.vmap(_fermi_function, (0, 0, None))(*self._reservoirs(fock), temperature)
        if len(filled) < len(fock):
            n = frame.size
            filled = jnp.stack([filled[0, :n, :n], filled[0, n:, n:]])
        return problem.unstacked(frame.outward(filled))

    def inward(self, fock: Matrices) -> Matrices:
        """F in the orthonormal basis. An element that vanishes by symmetry keeps its derivative."""
        frame = self.problem.frame().under(irreps_in_force(self.problem))
        if frame.irreps is None:
            return frame.inward(fock)
        forbidden = sandwich(frame.basis, fock) - (allowed := frame.inward(fock))
        change = forbidden - jax.lax.stop_gradient(forbidden)
        return allowed + jnp.where(jnp.abs(forbidden) < ROUGH, change, 0)

    def _reservoirs(self, fock: Matrices) -> tuple[Array, Array]:
        """One matrix and one number of occupied orbitals for each μ."""
        counts = self.problem.occupied if self.electrons is None else (self.electrons / 2,)
        if not self.fix_spin:
            fock, counts = jax.scipy.linalg.block_diag(*fock)[None], (sum(counts),)
        return fock, jnp.array(counts, fock.dtype)

    def free_energy(self, density: Array) -> Scalar:
        """E - TS, at a fixed point."""
        energy, fock = self.problem.energy.evaluate(_stack(self.problem, density))
        return energy - self.temperature * self.entropy(self.inward(fock))

    def entropy(self, fock: Matrices) -> Scalar:
        """S/k_B of the levels of F, which is in the problem's orthonormal basis."""
        (matrices, counts), total = self._reservoirs(fock), jnp.zeros((), fock.dtype)
        # The first derivative of a level needs none of its eigenvector.
        matrices = with_parted_levels(matrices, jnp.maximum(derivative_order(fock) - 1, 0))
        for levels, count in zip(jnp.linalg.eigvalsh(matrices), counts, strict=True):
            mu = _fermi_level(levels, count, self.temperature)
            total += fermi.entropy(levels, mu, self.temperature).sum()
        return up_to_order(3, occupancy(fock) * total, (fock, self.temperature), _TOO_HIGH)


def _fermi_level(levels: Array, count: Scalar, temperature: Real) -> Scalar:
    """μ. A step of Newton's method, which is zero here, takes it from one derivative to three."""
    mu = fermi.find_fermi_level(levels, 1.0, count, temperature)
    excess = fermi.occupations(levels, mu, temperature).sum() - count
    states = fermi.broadened_delta(levels, mu, temperature).sum()
    return mu - divide(excess - jax.lax.stop_gradient(excess), jnp.where(states > 1e-20, states, 0))


@jax.custom_jvp
def _fermi_function(fock: Array, count: Scalar, temperature: Scalar) -> Array:
    """`fermi.density_matrix`, with a second derivative that holds at degenerate levels too."""
    return fermi.density_matrix(fock, count, temperature)


@_fermi_function.defjvp
def _fermi_function_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    fock, count, temperature = up_to_order(1, primals, primals, _TOO_HIGH)
    parted = with_parted_levels(fock, derivative_order(primals[0]))
    return jax.jvp(fermi.density_matrix, (parted, count, temperature), tangents)


def _stack(problem: Problem, density: Array) -> Matrices:
    return jnp.asarray(density, problem.dtype).reshape(problem.guess.shape)
