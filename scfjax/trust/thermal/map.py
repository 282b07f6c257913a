"""The SCF map of a molecule at finite temperature (Marks and Luke 2008, Eqs. I.1 and I.2)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import cast, fermi, tree
from ...core.checks import require_range
from ...core.derivatives import refuse_derivative
from ...core.loop import solver_jit
from ...core.scalars import Flag, Real, Scalar, as_leaf, is_traced
from ..energies import Matrices, occupancy
from ..orbitals import sandwich
from ..orbitals.degeneracy import split_degenerate_levels
from ..orbitals.derivative_order import derivative_order, up_to_order
from ..problem import Problem, as_count
from ..symmetry import ROUGH, check_symmetry

_HELD_BY_SYMMETRY = (
    "This state fills a shell unequally, and is stationary only within the imposed symmetry. A "
    "change that breaks that makes it jump, so it has no derivative. Turn the symmetry off."
)
_EMPTY = 200  # temperatures above the highest level, where padding takes no electrons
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
    electrons: Real | None = eqx.field(default=None, converter=as_count, kw_only=True)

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
        known = None if is_traced(smearing.electrons) else smearing.electrons
        checked = cls(problem, smearing.temperature, fix_spin=smearing.fix_spin, electrons=known)
        return tree.replace(checked, electrons=tree.stop_gradient(smearing.electrons))

    @property
    def y0(self) -> Array:
        """The map's image of the problem's guess, which has the right number of electrons."""
        return self(self.problem.drop_spin_axis(self.problem.guess))

    def __call__(self, density: Array, args: Any = None) -> Array:
        problem = cast(self.problem, self.problem.dtype)
        fock, is_held = self._orthonormal(self._evaluate(density)[1])
        filled = _fill_levels(*self._reservoirs(fock))
        if len(filled) < len(fock):
            n = fock.shape[-1]
            filled = jnp.stack([filled[0, :n, :n], filled[0, n:, n:]])
        if problem.irreps is not None and is_traced(filled):
            inputs = problem.traceable(), self.temperature
            unknown = refuse_derivative(jnp.zeros((), filled.dtype), inputs, _HELD_BY_SYMMETRY)
            filled += jnp.where(is_held, unknown, 0)
        return problem.drop_spin_axis(problem.frame().ao_density(filled))

    def free_energy(self, density: Array) -> Scalar:
        """E - TS, at a fixed point."""
        energy, fock = self._evaluate(density)
        return energy - self.temperature * self.entropy(fock)

    def entropy(self, fock: Matrices) -> Scalar:
        """S/k_B of the levels of F, which has a leading spin axis."""
        total = occupancy(fock) * _entropy(*self._reservoirs(self._orthonormal(fock)[0]))
        return up_to_order(3, total, (fock, self.temperature), _TOO_HIGH)

    def _evaluate(self, density: Array) -> tuple[Scalar, Matrices]:
        problem = cast(self.problem, self.problem.dtype)
        density = jnp.asarray(density, problem.dtype).reshape(problem.guess.shape)
        return problem.energy.evaluate(density)

    def _orthonormal(self, fock: Matrices) -> tuple[Matrices, Flag | bool]:
        """F in the orthonormal basis, and whether it couples irreps, which then hold D in place.

        An element that vanishes by symmetry keeps its derivative.
        """
        frame = self.problem.frame().with_irreps(check_symmetry(self.problem).irreps)
        allowed = frame.orthonormal_fock(fock)
        if frame.irreps is None:
            return allowed, False
        forbidden = sandwich(frame.basis, fock) - allowed
        vanishes, change = jnp.abs(forbidden) < ROUGH, forbidden - jax.lax.stop_gradient(forbidden)
        return allowed + jnp.where(vanishes, change, 0), ~vanishes.all()

    def _reservoirs(self, fock: Matrices) -> tuple[Array, Array, Scalar]:
        """One matrix and one number of occupied orbitals for each μ; and the temperature."""
        counts = self.problem.occupied if self.electrons is None else (self.electrons / 2,)
        fock = self.problem.frame().lift_padding(fock, _EMPTY * self.temperature)
        if not self.fix_spin:
            fock, counts = jax.scipy.linalg.block_diag(*fock)[None], (sum(counts),)
        counts = jax.lax.stop_gradient(jnp.array(counts, fock.dtype))
        return fock, counts, jnp.asarray(self.temperature, fock.dtype)


@solver_jit
def _fill_levels(matrices: Array, counts: Array, temperature: Scalar) -> Array:
    return jax.vmap(_fermi_function, (0, 0, None))(matrices, counts, temperature)


@solver_jit
def _entropy(matrices: Array, counts: Array, temperature: Scalar) -> Scalar:
    def of(levels: Array, count: Scalar) -> Scalar:
        mu = fermi.find_fermi_level(levels, 1.0, count, temperature)
        return fermi.entropy(levels, mu, temperature).sum()

    # The first derivative of a level needs none of its eigenvector.
    matrices = split_degenerate_levels(matrices, jnp.maximum(derivative_order(matrices) - 1, 0))
    return jax.vmap(of)(jnp.linalg.eigvalsh(matrices), counts).sum()


@jax.custom_jvp
def _fermi_function(fock: Array, count: Scalar, temperature: Scalar) -> Array:
    """`fermi.density_matrix`, with a second derivative that holds at degenerate levels too."""
    return fermi.density_matrix(fock, count, temperature)


@_fermi_function.defjvp
def _fermi_function_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    fock, count, temperature = up_to_order(1, primals, primals, _TOO_HIGH)
    split_fock = split_degenerate_levels(fock, derivative_order(primals[0]))
    return jax.jvp(fermi.density_matrix, (split_fock, count, temperature), tangents)
