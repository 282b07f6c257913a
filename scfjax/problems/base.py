"""What a test problem is."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.algebra import cast, real_dtype
from ..core.checks import require_count
from ..core.outcome import Solution
from ..core.scalars import Flag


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

    def is_right(self, solution: Solution) -> Flag:
        """Whether a converged solve is at the wanted fixed point, and not at another."""
        y = solution.value
        if not eqx.is_array(y) or y.shape != self.y0.shape:  # solved in variables of the user's
            return jnp.array(True)
        return cast(self, real_dtype(y))._is_wanted(jnp.asarray(y))

    def _is_wanted(self, y: Array) -> Flag:
        """It tells the fixed points apart, at any parameters. By default all are as good."""
        return jnp.array(True)


class AbstractTestMap(AbstractTestProblem):
    """A problem that comes as an iteration. The wanted solution is where slow mixing would end."""

    @abc.abstractmethod
    def _map(self, y: Array) -> Array: ...

    def _residual(self, y: Array) -> Array:
        return self._map(y).astype(y.dtype) - y


class AbstractOrderingMap(AbstractTestMap):
    """Its fixed points differ in an order parameter, which slow mixing moves along a line."""

    def _order(self, y: Array) -> Array:
        """A linear function of y."""
        return jnp.mean(y)

    def _is_wanted(self, y: Array) -> Flag:
        """Slow mixing ends at y if the residual points there all the way from the start."""
        start = self.y0.astype(y.dtype)

        def pull(share: Array) -> Array:
            return self._order(self._residual(start + share * (y - start)))

        pulls = jax.lax.map(pull, jnp.linspace(0, 0.9, 10, dtype=y.dtype))
        return jnp.all(pulls * self._order(y - start) >= 0)


def static(default: int) -> Any:
    return eqx.field(default=default, static=True)
