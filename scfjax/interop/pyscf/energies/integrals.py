"""The repulsion of the electrons in JAX, from PySCF's integrals."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from pyscf import ao2mo, df, lib

from .... import trust
from ....trust.energies.hartree_fock import packed_exchange
from ..mean_field import is_open
from ..mean_field.kinds import real_matrix


class Exchange(NamedTuple):
    """The shares of exact exchange at long and at short range, which erf(ωr) divides."""

    omega: float
    long: float
    short: float

    @classmethod
    def of(cls, mf: Any) -> "Exchange":
        if not hasattr(mf, "xc"):
            return cls.at_all_ranges(1.0)
        omega, long, short = map(float, mf._numint.rsh_and_hybrid_coeff(mf.xc, spin=mf.mol.spin))
        return cls(omega, long, short) if omega else cls.at_all_ranges(short)

    @classmethod
    def at_all_ranges(cls, share: float) -> "Exchange":
        return cls(0.0, share, share)

    @property
    def name(self) -> str:
        """As a functional of PySCF's."""
        if not self.omega:
            return f"{self.short:.17f}*HF"
        return f"RSH({self.omega:.17f},{self.long:.17f},{self.short - self.long:.17f})"

    @property
    def separated(self) -> tuple[float, float]:
        """The ω and the share of a second set of integrals, where PySCF takes one.

        A negative ω stands for the short range. With density fitting that is not quite the whole
        less the long range.
        """
        if self.omega and not self.long:
            return -self.omega, self.short
        return self.omega, self.long - self.short

    @property
    def whole(self) -> float:
        """The share that goes with the plain integrals."""
        return 0.0 if self.separated[0] < 0 else self.short


@dataclasses.dataclass(frozen=True)
class Integrals(abc.ABC):
    """The arrays that give J less the exact exchange."""

    mf: Any
    exchange: Exchange

    @staticmethod
    def of(mf: Any, exchange: Exchange) -> "Integrals":
        return (_Packed if getattr(mf, "with_df", None) is None else _Fitted)(mf, exchange)

    @property
    def memory(self) -> int:
        return 8 * sum(map(math.prod, self.shapes))

    @property
    def _size(self) -> int:
        """A model Hamiltonian has its own."""
        return self.mf.get_ovlp().shape[-1]

    @property
    @abc.abstractmethod
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of the arrays, without computing them."""

    @abc.abstractmethod
    def arrays(self) -> list[np.ndarray]:
        """The arrays."""

    @abc.abstractmethod
    def terms(self, arrays: list[Any]) -> tuple[trust.AbstractEnergy, ...]:
        """The arrays as energies, with no core and no constant."""


class _Packed(Integrals):
    @property
    def _has_spin(self) -> bool:
        return is_open(self.mf) and any(self.exchange)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self._size * (self._size + 1) // 2,) * 2] * (1 + self._has_spin)

    def arrays(self) -> list[np.ndarray]:
        mf, size, (omega, share) = self.mf, self._size, self.exchange.separated
        if mf._eri is None and mf._is_mem_enough():  # as its own first build would
            mf._eri = mf.mol.intor("int2e", aosym="s8")
        plain = mf.mol.intor("int2e", aosym="s8") if mf._eri is None else mf._eri
        plain = ao2mo.restore(8, real_matrix(mf, "two-electron integrals", plain), size)
        if not any(self.exchange):
            return [ao2mo.restore(4, 2 * plain, size)]
        shared = self.exchange.whole * plain
        if share:
            with mf.mol.with_range_coulomb(omega):
                shared += share * mf.mol.intor("int2e", aosym="s8")
        exchange = packed_exchange(ao2mo.restore(4, shared, size))
        charge = ao2mo.restore(4, np.multiply(plain, 2, out=shared), size)
        charge -= exchange
        return [charge, exchange] if self._has_spin else [charge]

    def terms(self, arrays: list[Any]) -> tuple[trust.AbstractEnergy, ...]:
        no_exchange = np.zeros((0, 0)) if is_open(self.mf) else None
        spin = arrays[1] if self._has_spin else no_exchange
        return (trust.PackedHartreeFock(0.0, 0.0, arrays[0], spin),)  # pyright: ignore[reportArgumentType]


class _Fitted(Integrals):
    @property
    def shapes(self) -> list[tuple[int, ...]]:
        fit = self.mf.with_df
        if fit._cderi is None:
            count = df.make_auxmol(self.mf.mol, fit.auxbasis).nao
        else:  # they may be the user's own
            count = fit.auxmol.nao if fit.auxmol else fit.get_naoaux()
        return [(count, self._size, self._size)] * (2 if self.exchange.separated[1] else 1)

    def arrays(self) -> list[np.ndarray]:
        fit, (omega, share) = self.mf.with_df, self.exchange.separated
        if not share:
            return [self._factors(fit)]
        plain = self._factors(fit)
        with fit.range_coulomb(omega) as ranged:
            return [plain, self._factors(ranged)]

    def _factors(self, fit: Any) -> np.ndarray:
        """With zeros in place of any auxiliary functions that were dependent."""
        factors, done = np.zeros(self.shapes[0]), 0
        for block in fit.loop():
            lib.unpack_tril(block, out=factors[done : done + len(block)])
            done += len(block)
        return factors

    def terms(self, arrays: list[Any]) -> tuple[trust.AbstractEnergy, ...]:
        shares = (1.0, self.exchange.whole), (0.0, self.exchange.separated[1])
        return tuple(
            trust.FittedHartreeFock(0.0, 0.0, factors, coulomb=coulomb, exchange=exchange)  # pyright: ignore[reportArgumentType]
            for factors, (coulomb, exchange) in zip(arrays, shares, strict=False)
        )
