"""Energies whose Fock matrix and response PySCF builds, behind an interface that JAX can trace."""

import dataclasses
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .... import trust
from ....core.derivatives import Direction, Operation, call_host, host_derivative
from ....core.loop import is_staged
from ....core.scalars import Scalar, as_leaf, is_traced
from ....trust.energies import Matrices, occupancy
from ....trust.padding import AbstractHostPart
from ..mean_field import FockBuilder, Movable
from ..mean_field.copies import label
from ..mean_field.kinds import is_hartree_fock, to_pyscf_density
from .members import OneOf, numbered
from .partials import DENSITY, POSITIONS, Partials


def symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2


@dataclasses.dataclass(frozen=True)
class Repulsion(Partials):
    """The electrons' energy without the core Hamiltonian, for fixed or for moving nuclei."""

    source: FockBuilder | Movable

    @cached_property
    def label(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return type(self).__name__ + label(self.source.mf)

    @cached_property
    def size(self) -> int:
        return self.source.mf.get_ovlp().shape[-1]

    def builder(self, x: np.ndarray) -> FockBuilder:
        return self.source.builder(x) if isinstance(self.source, Movable) else self.source

    def value_and_slope(self, density: Any, x: Any) -> tuple[Any, np.ndarray]:
        builder, density = self.builder(x), symmetric(density)
        matrix, potential = to_pyscf_density(builder.mf, density), builder.potential(density)
        energy = np.real(builder.mf.energy_elec(matrix, builder.core, potential)[0])
        return energy, occupancy(density) * builder.fock(potential).reshape(density.shape)

    def response(self, density: Any, x: Any, change: Any) -> np.ndarray:
        return occupancy(density) * self.builder(x).response(symmetric(density), symmetric(change))


class _TotalWithoutCore(Repulsion):
    """The same with the nuclei's repulsion, by `energy_tot`, which may be the user's own."""

    def value_and_slope(self, density: Any, x: Any) -> tuple[Any, np.ndarray]:
        builder = self.builder(x)
        energy, fock = builder.evaluate(symmetric(density))
        share = occupancy(density)
        return energy - share * np.sum(builder.core * density), share * (fock - builder.core)


class HostTerm(trust.AbstractEnergy, AbstractHostPart):
    """A term of `trust.MeanField`. If the nuclei are fixed, `positions` is a placeholder."""

    partials: Partials = eqx.field(static=True)
    positions: Float[Array, "atoms 3"] = eqx.field(default_factory=lambda: np.zeros((1, 3)))

    @property
    def quadratic(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.partials.degree == 2

    def evaluate(self, density: Matrices) -> tuple[Scalar, Matrices]:
        energy, slope = _value_and_slope(density, self.positions, partials=self.partials)
        return energy, slope / occupancy(density)

    def response(self, density: Matrices, change: Matrices) -> Matrices:
        point, along = (density, self.positions), Direction(DENSITY, change)
        return host_derivative(self.partials, point, DENSITY, along) / occupancy(density)

    @property
    def kind(self) -> Hashable:
        return type(self.partials)

    def among(self, members: Sequence[Any]) -> "HostTerm":
        each = tuple(member.partials for member in members)
        sizes = tuple((m.partials.size, len(m.positions)) for m in members)
        return HostTerm(OneOf(each, sizes), numbered(self.positions, each.index(self.partials)))


@Operation
def _value_and_slope(density: Matrices, x: Array, *, partials: Partials) -> list[Array]:
    """Both from one build."""
    if partials.vanishes(()):
        return [jnp.zeros((), density.dtype), jnp.zeros_like(density)]
    shapes = [(), density.shape]
    return call_host(partials.value_and_slope, shapes, density, x, label=partials.label)


@_value_and_slope.def_jvp
def _value_and_slope_jvp(point: Any, tangents: Any, partials: Partials) -> Any:
    value, slope = _value_and_slope(*point, partials=partials)
    gradients = slope, host_derivative(partials, point, POSITIONS) if tangents[1] is not None else 0
    directions = [Direction(i, change) for i, change in enumerate(tangents) if change is not None]
    d_value = sum(jnp.sum(gradients[d.argument] * d.change) for d in directions)
    d_slope = sum(host_derivative(partials, point, DENSITY, d) for d in directions)
    return [value, slope], [d_value, d_slope]


class PySCFEnergy(trust.AbstractEnergy):
    """An energy whose Fock matrix and response PySCF builds.

    A solve that nothing traces loops in Python, so that a new molecule compiles little, and
    PySCF's errors arrive as they are. Under `jit`, `vmap` or `grad` each build is a callback.
    """

    core: Float[Array, "basis basis"]
    partials: Repulsion = eqx.field(static=True)

    def __init__(self, mf: Any, core: np.ndarray) -> None:
        self.core, self.partials = as_leaf(core), _TotalWithoutCore(FockBuilder(mf, core))

    @property
    def quadratic(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return is_hartree_fock(self.builder.mf)

    @property
    def builder(self) -> FockBuilder:
        return self.partials.source  # pyright: ignore[reportReturnType]

    def loops_in_python(self, *inputs: Any) -> bool:
        return not (is_traced((self, inputs)) or is_staged())

    def evaluate(self, density: Any) -> Any:
        if self.loops_in_python(density):
            density, added = np.asarray(density), np.asarray(self.core) - self.builder.core
            energy, fock = self.builder.evaluate(density)
        else:
            (energy, fock), added = HostTerm(self.partials).evaluate(density), self.core
        return energy + occupancy(density) * (added * density).sum(), fock + added

    def response(self, density: Any, change: Any) -> Any:
        if self.loops_in_python(density, change):
            return self.builder.response(density, change)
        return HostTerm(self.partials).response(density, change)


def builder_for(mf: Any, energy: Any) -> FockBuilder:
    """The energy's own, or for one that runs in JAX a new one."""
    is_own = isinstance(energy, PySCFEnergy)
    return energy.builder if is_own else FockBuilder(mf, np.array(energy.core))
