"""A function as a pytree, whose leaves are the arrays that it closes over."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree


class Closure(eqx.Module):
    """A function, traced once, so that `grad` and `stop_gradient` reach what it closes over.

    It takes arrays of the example's shapes on any devices. `eqx.filter_closure_convert` refuses
    those on another mesh, which is where a sharded loop leaves an unsharded start.
    """

    constants: list[Any]
    program: Any = eqx.field(static=True)
    _outputs: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        traced, arrays, rest = eqx.filter_make_jaxpr(function)(*example)
        leaves, structure = jax.tree.flatten(eqx.combine(arrays, rest))
        self.constants, self.program = list(traced.consts), traced.jaxpr
        self._outputs = tuple(leaves), structure

    @property
    def outline(self) -> PyTree:
        """What it returns, with a `jax.ShapeDtypeStruct` for each array."""
        leaves, structure = self._outputs
        return structure.unflatten(leaves)

    def __call__(self, *args: Any) -> Any:
        given = filter(eqx.is_array, jax.tree.leaves(args))
        found = iter(jax.core.eval_jaxpr(self.program, self.constants, *given))  # pyright: ignore[reportAttributeAccessIssue]
        return jax.tree.map(
            lambda leaf: next(found) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf,
            self.outline,
        )
