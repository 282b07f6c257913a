"""Preconditioners and weights that hold only numbers, until a solve binds them to its problem."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax

from ...core.algebra import tree
from ...core.checks import require_instance
from ...core.scalars import bound
from ...planewave import Grid, System
from ...planewave.grid import Field
from ..problem import Problem

T = TypeVar("T")


class AbstractOnGrid(eqx.Module):
    """A part of a mixer that works on any grid, such as a `weight`.

    Attributes:
        grid: That of the density. `ksdft.solve`, `KohnSham` and the GPAW plug-in set it.
    """

    grid: Grid = bound()

    def on_grid(self, grid: Grid) -> Self:
        """Extend this to compute, once for a solve, what depends only on the grid."""
        return tree.replace(self, grid=grid)

    def for_problem(self, problem: Problem) -> Self:
        return self.on_grid(problem.system.grid)

    def require_grid_of(self, field: Field) -> None:
        if self.grid is None or field.shape[-3:] != self.grid.shape:
            own = "no grid" if self.grid is None else f"the grid {self.grid.shape}"
            raise ValueError(
                f"This {type(self).__name__} has {own}, and the density is on {field.shape[-3:]}. "
                "Outside `ksdft.solve`, build it from `problem.system`, or call its "
                "`for_problem(problem)`."
            )


def grid_of(system: System | None) -> Any:
    if system is not None:
        require_instance("system", system, System, "problem.system")
    return system and system.grid


def is_bindable(node: Any) -> bool:
    return isinstance(node, eqx.Module) and hasattr(node, "for_problem")


def bind_parts(bind: Callable[[Any], Any], whole: T) -> T:
    """`whole`, with `bind(part)` for each module in it that has a method `for_problem`."""

    def is_part(node: Any) -> bool:
        return node is not whole and is_bindable(node)

    inner = jax.tree.map(lambda x: bind_parts(bind, x) if is_part(x) else x, whole, is_leaf=is_part)
    return bind(inner) if is_bindable(inner) else inner
