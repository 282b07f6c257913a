"""Count the FFTs in a function by reading its trace, so that no term has to declare them."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Literal

T = TypeVar("T")
_CALLS = ("jaxpr", "call_jaxpr")


def with_fft_count(function: Callable[..., T], grid_size: int, *args: Any) -> tuple[T, float]:
    """`function(*args)`, and its number of FFTs, each weighted by its size over `grid_size`.

    As in the compiler, unused transforms are dropped and repeated ones are merged. A branch
    counts as its dearest arm, and the body of a while loop counts once.
    """
    staged = jax.jit(function)
    return staged(*args), _points(staged.trace(*args).jaxpr.jaxpr) / grid_size


def _points(jaxpr: Any) -> float:
    """The number of grid points that the live transforms of a jaxpr act on."""
    numbering: dict[Any, int] = {}
    nodes: list[tuple[float, tuple[int, ...]]] = []

    def node(key: Any, cost: float = 0.0, parents: tuple[int, ...] = ()) -> int:
        if key not in numbering:
            numbering[key] = len(nodes)
            nodes.append((cost, parents))
        return numbering[key]

    def walk(jaxpr: Any, inputs: list[int]) -> list[int]:
        known = {var: node(object()) for var in jaxpr.constvars}
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(var: Any) -> int:
            return node(repr(var.val)) if isinstance(var, Literal) else known[var]

        for eqn in jaxpr.eqns:
            parents = tuple(map(read, eqn.invars))
            name = eqn.primitive.name
            called = [eqn.params[key] for key in _CALLS if key in eqn.params]
            if called and name not in ("scan", "shard_map"):
                outputs = walk(getattr(called[0], "jaxpr", called[0]), list(parents))
            else:
                whole = node((name, parents, _settings(eqn)), _own_points(eqn), parents)
                outputs = [node((whole, i), 0.0, (whole,)) for i in range(len(eqn.outvars))]
            known.update(zip(eqn.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    pending, live = walk(jaxpr, [node(object()) for _ in jaxpr.invars]), set()
    while pending:
        if (index := pending.pop()) not in live:
            live.add(index)
            pending.extend(nodes[index][1])
    return sum(nodes[index][0] for index in live)


def _settings(eqn: Any) -> Any:
    settings = tuple(eqn.params.items())
    try:
        hash(settings)
    except TypeError:
        return object()
    return settings


def _own_points(eqn: Any) -> float:
    params = eqn.params
    match eqn.primitive.name:
        case "fft":
            lengths = params["fft_lengths"]
            batch = eqn.invars[0].aval.shape[: -len(lengths)]
            return math.prod(batch) * math.prod(lengths) * len(lengths) / 3
        case "scan":
            return params["length"] * _points(params["jaxpr"].jaxpr)
        case "shard_map" if _points(getattr(params["jaxpr"], "jaxpr", params["jaxpr"])):
            # A distributed transform has a real field at one end.
            ends = [var.aval for var in (*eqn.invars, *eqn.outvars)]
            return sum(
                math.prod(end.shape) for end in ends if end.dtype.kind == "f" and end.ndim > 2
            )
        case "cond":
            return max(_points(branch.jaxpr) for branch in params["branches"])
        case "while":
            return _points(params["body_jaxpr"].jaxpr)
    return 0.0
