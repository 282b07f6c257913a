"""The energy of a mean-field object: in JAX as far as it fits there, and otherwise from PySCF."""

from typing import Any

import jax
import numpy as np
from pyscf import dft

from ... import trust
from ...core.algebra import tree
from ...core.derivatives import call_host
from ...trust.energies import Quadrature
from .energies.grids import fixed_quadrature, memory_of_grid, moving_quadrature
from .energies.host import HostTerm, PySCFEnergy, Repulsion
from .energies.integrals import Exchange, Integrals
from .energies.libxc import Semilocal
from .energies.partition import STEPS
from .mean_field import FockBuilder, Movable, copy_at, is_periodic, private_copy, refuse
from .mean_field.kinds import (
    constant_of,
    core_of,
    has_plain_functional,
    has_plain_repulsion,
    is_hartree_fock,
)
from .nuclei.one_electron import constant_at, core_at
from .nuclei.two_electron import BareRepulsion, Displacement, repulsion_only

INTEGRAL_MEMORY = 2e9  # bytes
Terms = tuple[trust.AbstractEnergy, ...]


def energy_of(mf: Any, integral_memory: float) -> trust.AbstractEnergy:
    """With its own functional, and fixed nuclei. Its grid is built already.

    Unless all of it fits in JAX, PySCF builds all of it, and a plain solve then compiles little.
    """
    core = core_of(mf)
    if not _is_plain(mf) or core.ndim == 3:
        return PySCFEnergy(mf, core)
    integrals, functional = Integrals.of(mf, Exchange.of(mf)), _semilocal(mf)
    order = _order(functional)
    if integrals.memory + (memory_of_grid(mf, order) if functional else 0) > integral_memory:
        return PySCFEnergy(mf, core)
    terms = on_device(integrals.terms(integrals.arrays()))
    if is_hartree_fock(mf):
        return tree.replace(terms[0], core=core, constant=np.asarray(constant_of(mf)))
    quadrature = on_device(fixed_quadrature(mf, order, stored=True)) if functional else None
    return trust.MeanField(core, constant_of(mf), terms, quadrature, functional, replaceable=False)  # pyright: ignore[reportArgumentType]


def assemble_energy(mf: Any, positions: Any, xc: Any, integral_memory: float) -> trust.MeanField:
    """With other positions, another functional, or both."""
    parts = _Parts(mf, positions, integral_memory)
    if xc is None and not (_is_plain(mf) and _can_move_grid(mf)):
        return trust.MeanField(*parts.core_and_constant(), (parts.on_host(mf),))
    functional: Any = _semilocal(mf) if xc is None else xc
    terms = parts.repulsion(Exchange.of(mf) if xc is None else Exchange.at_all_ranges(0.0))
    is_hybrid = getattr(functional, "exact_exchange", None) is not None
    exact = parts.repulsion(Exchange.at_all_ranges(1.0)) if is_hybrid else None
    quadrature = None if functional is None else parts.quadrature(_order(functional))
    electrons = terms, quadrature, functional, exact
    return trust.MeanField(*parts.core_and_constant(), *electrons, replaceable=xc is not None)


class _Parts:
    """Each part is stored if it fits in the memory that the earlier ones have left."""

    def __init__(self, mf: Any, positions: Any, memory: float) -> None:
        self.mf, self.positions, self.memory = mf, positions, memory

    def _claim(self, needed: int) -> bool:
        """Take these bytes from what is left, if it has them."""
        fits = needed <= self.memory
        self.memory -= needed * fits
        return fits

    def core_and_constant(self) -> tuple[Any, Any]:
        mf = self.mf
        if self.positions is None:
            return core_of(mf), constant_of(mf)
        movable = Movable(mf)
        return core_at(movable, self.positions), constant_at(movable, self.positions)

    def on_host(self, mf: Any) -> HostTerm:
        if self.positions is None:
            return HostTerm(Repulsion(FockBuilder(mf)))
        return HostTerm(Repulsion(Movable(mf)), self.positions)

    def repulsion(self, exchange: Exchange) -> Terms:
        mf, integrals = self.mf, Integrals.of(self.mf, exchange)
        stored = has_plain_repulsion(mf) and self._claim(integrals.memory)
        if self.positions is None and stored:
            return on_device(integrals.terms(integrals.arrays()))
        if self.positions is None or not has_plain_repulsion(mf):
            return (self.on_host(_with_only(exchange, mf)),)
        movable = Movable(repulsion_only(mf, exchange))
        if not stored:
            return (HostTerm(BareRepulsion(movable), self.positions),)
        arrays = call_host(
            lambda x: Integrals.of(copy_at(movable.mf, x), exchange).arrays(),
            integrals.shapes,
            jax.lax.stop_gradient(self.positions),
            label=movable.label,
        )
        # The second term is zero, and carries the derivatives by the nuclei.
        return *integrals.terms(arrays), HostTerm(Displacement(movable), self.positions)

    def quadrature(self, order: int) -> Quadrature:
        stored = self._claim(memory_of_grid(self.mf, order))
        if self.positions is None:
            return on_device(fixed_quadrature(self.mf, order, stored))
        if not _can_move_grid(self.mf):
            refuse(self.mf, "a `becke_scheme` that cannot go with both `positions` and `xc`")
        return moving_quadrature(Movable(self.mf), self.positions, order, stored)


def _is_plain(mf: Any) -> bool:
    return has_plain_repulsion(mf) and has_plain_functional(mf) and not is_periodic(mf)


def _can_move_grid(mf: Any) -> bool:
    return not hasattr(mf, "xc") or mf.grids.becke_scheme in STEPS


def _semilocal(mf: Any) -> Semilocal | None:
    if not hasattr(mf, "xc") or dft.libxc.xc_type(mf.xc) == "HF":
        return None
    return Semilocal(mf.xc, mf._numint.omega)


def _order(functional: Any) -> int:
    """Of the derivatives of the basis functions that it needs."""
    return int(not isinstance(functional, Semilocal) or dft.libxc.xc_type(functional.name) != "LDA")


def _with_only(exchange: Exchange, mf: Any) -> Any:
    """A copy that keeps its solvent and the like, and has this in place of its functional."""
    copy = private_copy(mf)
    copy.xc, copy.nlc, copy._numint = exchange.name, "", dft.numint.NumInt()
    return copy


def on_device(arrays: Any) -> Any:
    """In float64 whatever the setting, and once, so that no solve has to copy them."""
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return jax.device_put(arrays, may_alias=True)
