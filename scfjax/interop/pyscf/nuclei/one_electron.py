"""Matrices that depend on the nuclei alone, at positions that may be traced.

A matrix M(x) is ∂Φ/∂D of Φ = Σ D M, so its derivatives are those of an energy of degree one.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from pyscf import grad, hessian, scf

from ....core.derivatives import host_derivative
from ..energies.partials import DENSITY, Partials
from ..mean_field import Movable, is_standard
from ..mean_field.kinds import atom_of_each_function, constant_of


def overlap_at(movable: Movable, positions: Any) -> Array:
    return _Matrix(movable, _overlap, _overlap_jacobian, _overlap_hessian).at(positions)


def dipole_integrals_at(movable: Movable, positions: Any) -> Array:
    return _Matrix(movable, position_integrals, _position_jacobian).at(positions, 3)


def core_at(movable: Movable, positions: Any) -> Array:
    """With ECPs too. For X2C and other additions, the derivatives are differences."""
    is_plain = is_standard(movable.mf, "get_hcore") and not movable.mf.mol._pseudo
    rules: Any = (core_jacobian, core_hessian) if is_plain else ()
    return _Matrix(movable, _core, *rules).at(positions)


def constant_at(movable: Movable, positions: Any) -> Array:
    """The repulsion of the nuclei, and corrections such as dispersion, which are differenced."""
    is_plain = constant_of(movable.mf) == movable.mf.mol.energy_nuc()
    rules: Any = (grad.rhf.grad_nuc, _nuclear_hessian) if is_plain else ()
    matrix = _Matrix(movable, constant_of, *rules)
    return host_derivative(matrix, (jnp.zeros(()), positions), DENSITY)


@dataclasses.dataclass(frozen=True)
class _Matrix(Partials):
    """M of a mean-field object; and if there are integrals for them, ∂M/∂x and ∂²Φ/∂x²."""

    movable: Movable
    value_of: Callable[[Any], Any]
    jacobian_of: Callable[[Any], np.ndarray] | None = None
    hessian_of: Callable[[Any, np.ndarray], np.ndarray] | None = None
    degree: ClassVar[int] = 1  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def label(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.value_of.__name__ + self.movable.label

    def at(self, positions: Any, *components: int) -> Array:
        size = self.movable.mf.mol.nao
        return host_derivative(self, (jnp.zeros((*components, size, size)), positions), DENSITY)

    def value_and_slope(self, density: Any, x: Any) -> tuple[Any, np.ndarray]:
        matrix = np.asarray(self.value_of(self.movable.builder(x).mf))
        return np.vdot(density, matrix), matrix

    def gradient(self, density: Any, x: Any) -> np.ndarray:
        return np.tensordot(self.jacobian(density, x), density, density.ndim)

    def jacobian(self, density: Any, x: Any) -> np.ndarray:
        mol = self.movable.builder(x).mf.mol
        return self.jacobian_of(mol) if self.jacobian_of else super().jacobian(density, x)

    def hessian(self, density: Any, x: Any) -> np.ndarray:
        mol = self.movable.builder(x).mf.mol
        return self.hessian_of(mol, density) if self.hessian_of else super().hessian(density, x)


def _overlap(mf: Any) -> np.ndarray:
    return mf.get_ovlp()


def _overlap_jacobian(mol: Any) -> np.ndarray:
    return _by_atom(mol, mol.intor("int1e_ipovlp"))


def _overlap_hessian(mol: Any, weights: np.ndarray) -> np.ndarray:
    same, both = (integrals * (weights + weights.T) for integrals in hessian.rhf.get_ovlp(mol)[:2])
    on = np.eye(mol.natm)[:, atom_of_each_function(mol)]
    result = np.einsum("ai,xyij,bj->axby", on, both, on, optimize=True)
    return result + np.einsum("ab,ai,xyi->axby", np.eye(mol.natm), on, same.sum(-1))


def position_integrals(mf: Any) -> np.ndarray:
    """⟨i|r|j⟩, about the origin."""
    with mf.mol.with_common_orig((0, 0, 0)):
        return mf.mol.intor_symmetric("int1e_r")


def _position_jacobian(mol: Any) -> np.ndarray:
    with mol.with_common_orig((0, 0, 0)):
        on_the_ket = mol.intor("int1e_irp").reshape(3, 3, mol.nao, mol.nao)  # ⟨i|r ∇|j⟩
    return _by_atom(mol, on_the_ket.transpose(1, 0, 3, 2))


def _core(mf: Any) -> np.ndarray:
    return mf.get_hcore()


def core_jacobian(mol: Any) -> np.ndarray:
    by_atom = grad.rhf.Gradients(scf.hf.RHF(mol)).hcore_generator(mol)
    return np.array([by_atom(atom) for atom in range(mol.natm)])


def core_hessian(mol: Any, weights: np.ndarray) -> np.ndarray:
    by_pair = hessian.rhf.Hessian(scf.hf.RHF(mol)).hcore_generator(mol)
    result = np.empty((mol.natm, 3, mol.natm, 3))
    for b, a in itertools.combinations_with_replacement(range(mol.natm), 2):
        block = np.tensordot(by_pair(a, b), weights)
        result[a, :, b], result[b, :, a] = block, block.T
    return result


def _nuclear_hessian(mol: Any, weight: np.ndarray) -> np.ndarray:
    return weight * hessian.rhf.hess_nuc(mol).swapaxes(1, 2)


def _by_atom(mol: Any, on_the_bra: np.ndarray) -> np.ndarray:
    """∂/∂x of a symmetric matrix, from ⟨∇i| |j⟩. To move a function is to move r the other way."""
    on = np.eye(mol.natm)[:, atom_of_each_function(mol)]
    half = -np.einsum("ai,x...ij->ax...ij", on, on_the_bra)
    return half + half.mT
