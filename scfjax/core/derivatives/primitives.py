"""Operations with a derivative rule of their own that JAX never drops.

It drops the rule of a `jax.custom_jvp` within a `scan` once reverse mode has passed through, and a
second derivative is then silently that of the function's body. A primitive keeps its rules.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


class Operation:
    """A function from float64 arrays and hashable keywords to a list of arrays.

    Args:
        function: Needs no derivative of its own.
        batches: Whether it takes leading axes. Otherwise `vmap` calls it once for each member.
    """

    def __init__(self, function: Callable[..., list[Array]], *, batches: bool = False) -> None:
        self._function, self._primitive = function, Primitive(function.__name__.strip("_"))
        self._primitive.multiple_results = True
        self._primitive.def_impl(function)
        self._primitive.def_abstract_eval(self._shapes)
        mlir.register_lowering(self._primitive, mlir.lower_fun(function), cacheable=False)
        batching.primitive_batchers[self._primitive] = self._at_once if batches else self._in_turn

    def __call__(self, *arrays: Any, **settings: Any) -> list[Array]:
        return self._primitive.bind(*(jnp.asarray(x, jnp.float64) for x in arrays), **settings)

    def def_jvp(self, rule: Callable[..., tuple[list[Array], list[Array]]]) -> None:
        """`rule(primals, tangents, **settings)`, with None for a tangent of zero."""

        def with_none(primals: Any, tangents: Any, **settings: Any) -> Any:
            return rule(primals, [None if type(t) is ad.Zero else t for t in tangents], **settings)

        ad.primitive_jvps[self._primitive] = with_none

    def def_transpose(self, rule: Callable[..., Array]) -> None:
        """`rule(cotangent, arrays, **settings)`, with None for the array whose cotangent it is."""

        def with_none(cotangents: Any, *arrays: Any, **settings: Any) -> list[Any]:
            known = [None if ad.is_undefined_primal(x) else x for x in arrays]
            (cotangent,) = cotangents
            result = None if type(cotangent) is ad.Zero else rule(cotangent, known, **settings)
            return [result if x is None else None for x in known]

        ad.primitive_transposes[self._primitive] = with_none

    def _shapes(self, *arrays: Any, **settings: Any) -> list[ShapedArray]:
        given = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)
        results = jax.eval_shape(functools.partial(self._function, **settings), *given)
        return [ShapedArray(x.shape, x.dtype) for x in results]

    def _at_once(self, arrays: Any, axes: Any, **settings: Any) -> tuple[list[Array], list[int]]:
        stacked = jax.vmap(lambda *members: members, tuple(axes))(*arrays)
        results = self(*stacked, **settings)
        return results, [0] * len(results)

    def _in_turn(self, arrays: Any, axes: Any, **settings: Any) -> tuple[list[Array], list[int]]:
        def one(members: dict[int, Array]) -> list[Array]:
            return self(*(members.get(i, x) for i, x in enumerate(arrays)), **settings)

        batched = {i: jnp.moveaxis(arrays[i], a, 0) for i, a in enumerate(axes) if a is not None}
        results = lax.map(one, batched)
        return results, [0] * len(results)
