"""Matrices that depend on the nuclei alone, at positions that may be traced.

A matrix M(x) is ∂Φ/∂D of Φ = Σ D M, so its derivatives are those of an energy of degree one.
"""

import abc
import dataclasses
import itertools
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from pyscf import grad, hessian, scf

from ....core.derivatives import host_derivative
from ..mean_field.copies import Movable
from ..mean_field.kinds import constant_of, is_standard
from .partials import DENSITY, Partials


@dataclasses.dataclass(frozen=True)
class _Matrix(Partials):
    movable: Movable
    degree: ClassVar[int] = 1  # pyright: ignore[reportIncompatibleVariableOverride]

    @abc.abstractmethod
    def of(self, mf: Any) -> np.ndarray:
        """M, at the positions of `mf`."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.movable.mf.mol.nao,) * 2

    @property
    def label(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return type(self).__name__ + self.movable.label

    def at(self, positions: Any) -> Array:
        return host_derivative(self, (jnp.zeros(self.shape), positions), DENSITY)

    def value_and_slope(self, density: Any, x: Any) -> tuple[Any, np.ndarray]:
        matrix = self.of(self.movable.builder(x).mf)
        return np.vdot(density, matrix), matrix

    def gradient(self, density: Any, x: Any) -> np.ndarray:
        return np.tensordot(self.jacobian(density, x), density, density.ndim)


class Overlap(_Matrix):
    def of(self, mf: Any) -> np.ndarray:
        return mf.get_ovlp()

    def jacobian(self, density: Any, x: Any) -> np.ndarray:
        mol = self.movable.builder(x).mf.mol
        return _by_atom(mol, mol.intor("int1e_ipovlp"))

    def hessian(self, density: Any, x: Any) -> np.ndarray:
        mol, weights = self.movable.builder(x).mf.mol, density + density.T
        same, both = (
            mol.intor(name).reshape(3, 3, *density.shape) * weights
            for name in ("int1e_ipipovlp", "int1e_ipovlpip")
        )
        on = _functions_on_atoms(mol)
        result = np.einsum("ai,xyij,bj->axby", on, both, on, optimize=True)
        return result + np.einsum("ab,ai,xyi->axby", np.eye(mol.natm), on, same.sum(-1))


class Position(_Matrix):
    """⟨i|r|j⟩, about the origin."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (3, *super().shape)

    def of(self, mf: Any) -> np.ndarray:
        with mf.mol.with_common_orig((0, 0, 0)):
            return mf.mol.intor_symmetric("int1e_r")

    def jacobian(self, density: Any, x: Any) -> np.ndarray:
        mol = self.movable.builder(x).mf.mol
        with mol.with_common_orig((0, 0, 0)):
            on_the_ket = mol.intor("int1e_irp").reshape(3, *self.shape)  # ⟨i|r ∇|j⟩
        return _by_atom(mol, on_the_ket.transpose(1, 0, 3, 2))


class Core(_Matrix):
    """With ECPs too. For X2C and other additions, the derivatives are differences."""

    def of(self, mf: Any) -> np.ndarray:
        return mf.get_hcore()

    @property
    def _is_plain(self) -> bool:
        return is_standard(self.movable.mf, "get_hcore") and not self.movable.mf.mol._pseudo

    def jacobian(self, density: Any, x: Any) -> np.ndarray:
        if not self._is_plain:
            return super().jacobian(density, x)
        return core_jacobian(self.movable.builder(x).mf.mol)

    def hessian(self, density: Any, x: Any) -> np.ndarray:
        if not self._is_plain:
            return super().hessian(density, x)
        return core_hessian(self.movable.builder(x).mf.mol, density)


class Constant(_Matrix):
    """The repulsion of the nuclei, and corrections such as dispersion."""

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def of(self, mf: Any) -> np.ndarray:
        return np.asarray(constant_of(mf))

    @property
    def _is_plain(self) -> bool:
        mf = self.movable.mf
        return constant_of(mf) == mf.mol.energy_nuc()

    def jacobian(self, density: Any, x: Any) -> np.ndarray:
        if not self._is_plain:
            return super().jacobian(density, x)
        return grad.rhf.grad_nuc(self.movable.builder(x).mf.mol)

    def hessian(self, density: Any, x: Any) -> np.ndarray:
        if not self._is_plain:
            return super().hessian(density, x)
        return density * hessian.rhf.hess_nuc(self.movable.builder(x).mf.mol).swapaxes(1, 2)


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


def _functions_on_atoms(mol: Any) -> np.ndarray:
    first, last = mol.aoslice_by_atom()[:, 2:].T[..., None]
    return ((first <= np.arange(mol.nao)) & (np.arange(mol.nao) < last)).astype(float)


def _by_atom(mol: Any, on_the_bra: np.ndarray) -> np.ndarray:
    """∂/∂x of a symmetric matrix, from ⟨∇i| |j⟩. To move a function is to move r the other way."""
    half = -np.einsum("ai,x...ij->ax...ij", _functions_on_atoms(mol), on_the_bra)
    return half + half.swapaxes(-1, -2)
