"""What a test problem is."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array

from ..core.algebra import cast, real_dtype
from ..core.checks import require_count


class AbstractTestProblem(eqx.Module):
    """Its parameters are leaves, so `vmap` and `grad` reach them."""

    size: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        require_count("size", self.size)

    @property
    @abc.abstractmethod
    def y0(self) -> Array:
        """The usual start."""

    @abc.abstractmethod
    def _residual(self, y: Array) -> Array: ...

    def residual(self, y: Array, args: Any = None) -> Array:
        """For `root_find`."""
        return cast(self, real_dtype(y))._residual(y)

    def fn(self, y: Array, args: Any = None) -> Array:
        """For `fixed_point`."""
        return y + self.residual(y)


class AbstractTestMap(AbstractTestProblem):
    """A problem that comes as an iteration. The wanted solution is where slow mixing would end."""

    @abc.abstractmethod
    def _map(self, y: Array) -> Array: ...

    def _residual(self, y: Array) -> Array:
        return self._map(y).astype(y.dtype) - y


def static(default: int) -> Any:
    return eqx.field(default=default, static=True)
