"""How Coulomb repulsion and exact exchange change with the nuclei, by PySCF's derivative integrals.

PySCF's gradients and Hessians at fixed D take orbitals, and always include the core Hamiltonian.
So they get factors of D, with orbital energies of zero, and the core's part is taken off again.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from pyscf import dft

from ....trust.energies import occupancy
from ..energies.host import Repulsion, symmetric
from ..energies.integrals import Exchange
from ..energies.partials import POSITIONS
from ..mean_field import is_open
from .one_electron import core_hessian, core_jacobian
from .small_molecules import LARGEST, repulsion_jacobian

_ROUNDING = 1e-13


def repulsion_only(mf: Any, exchange: Exchange) -> Any:
    """An object with the Coulomb repulsion of `mf`, this exact exchange, and nothing else."""
    new: Any = (dft.uks.UKS if is_open(mf) else dft.rks.RKS)(mf.mol, xc=exchange.name)
    new.direct_scf_tol, new.max_memory = mf.direct_scf_tol, mf.max_memory
    new.grids.atom_grid, new.grids.prune = (1, 6), None  # there is nothing to integrate
    fit = getattr(mf, "with_df", None)
    if fit is None:
        return new
    new = new.density_fit()
    new.with_df.auxbasis = fit.auxbasis
    return new


class BareRepulsion(Repulsion):
    """Of an object from `repulsion_only`."""

    degree: ClassVar[int] = 2  # pyright: ignore[reportIncompatibleVariableOverride]

    def response(self, density: Any, x: Any, change: Any) -> np.ndarray:
        return self.value_and_slope(change, x)[1]

    @property
    def _is_small(self) -> bool:
        mf = self.source.mf
        return mf.mol.nao <= LARGEST and not hasattr(mf, "with_df")

    def gradient(self, density: Any, x: Any) -> np.ndarray:
        if self._is_small:
            return np.tensordot(self._cached_call(self.jacobian, density, x), density, 3) / 2

        def of(mf: Any, total: np.ndarray) -> np.ndarray:
            return mf.nuc_grad_method().grad_elec() - np.tensordot(core_jacobian(mf.mol), total)

        return self._quadratic(of, density, x)

    def hessian(self, density: Any, x: Any) -> np.ndarray:
        def of(mf: Any, total: np.ndarray) -> np.ndarray:
            return _hessian(mf).partial_hess_elec().swapaxes(1, 2) - core_hessian(mf.mol, total)

        return self._quadratic(of, density, x)

    def jacobian(self, density: Any, x: Any) -> np.ndarray:
        if self._is_small:
            mf = self.builder(x).mf
            slopes = repulsion_jacobian(mf.mol, Exchange.of(mf), symmetric(density))
            return occupancy(density) * slopes

        def of(mf: Any, _: np.ndarray) -> np.ndarray:
            focks = np.array(_hessian(mf).make_h1(mf.mo_coeff, mf.mo_occ))
            focks = focks.reshape(len(density), *x.shape, *density.shape[1:])
            return occupancy(density) * np.moveaxis(focks - core_jacobian(mf.mol), 0, 2)

        positive, negative = _parts(density)
        result = self._of_positive(of, positive, x)
        return result if negative is None else result - self._of_positive(of, negative, x)

    def _quadratic(self, of: Callable[..., np.ndarray], density: Any, x: Any) -> np.ndarray:
        """q(P - N) = 2q(P) + 2q(N) - q(P + N)."""
        positive, negative = _parts(density)
        result = self._of_positive(of, positive, x)
        if negative is None:
            return result
        alone, both = (self._of_positive(of, d, x) for d in (negative, positive + negative))
        return 2 * (result + alone) - both

    def _of_positive(self, of: Callable[..., np.ndarray], density: Any, x: Any) -> np.ndarray:
        mf = self.builder(x).mf.copy()
        weights, vectors = np.linalg.eigh(density)
        filled = weights > _ROUNDING * weights.max()
        filled[:, -1] = True  # PySCF needs one orbital of each spin
        factors = vectors * np.sqrt(np.maximum(weights, 0))[:, None]
        each = factors, occupancy(density) * filled.astype(float), np.zeros_like(weights)
        mf.mo_coeff, mf.mo_occ, mf.mo_energy = (a if is_open(mf) else a[0] for a in each)
        return of(mf, occupancy(density) * density.sum(0))


class Displacement(BareRepulsion):
    """Φ(D, x) - Φ(D, x₀) at x = x₀: the derivatives for integrals that JAX holds as constants."""

    def vanishes(self, arguments: tuple[int, ...]) -> bool:
        return POSITIONS not in arguments or super().vanishes(arguments)


def _hessian(mf: Any) -> Any:
    hessian = mf.Hessian()
    if hasattr(hessian, "auxbasis_response"):
        hessian.auxbasis_response = 2  # all of it
    return hessian


def _parts(density: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """P and N in D = P - N, both positive. A density matrix has no N, but its change has."""
    density = symmetric(density)
    weights, vectors = np.linalg.eigh(density)
    if weights.min() >= -_ROUNDING * weights.max():
        return density, None
    negative = (vectors * np.maximum(-weights, 0)[:, None]) @ vectors.swapaxes(1, 2)
    return density + negative, negative
