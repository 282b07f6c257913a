"""Control flow, above all a while loop that has derivatives in both modes, and is plain without.

`equinox.internal.while_loop` has no such kind. Its "lax" loop has no reverse mode, and its
"checkpointed" one no forward mode. Its "bounded" one has both, but under `vmap` it takes all
`max_steps` even when no derivative is asked for, and in reverse mode it stores every intermediate
of a whole block of steps, where the loop here stores only their carries.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from .algebra import Closure, tree
from .scalars import Flag

T = TypeVar("T")


def only_if(condition: Flag, function: Callable[[], T], otherwise: T) -> T:
    """`function()` if `condition`. Under `vmap` it runs only if some member needs it."""
    return lax.cond(
        eqxi.unvmap_any(condition),
        lambda: tree.where(condition, function(), otherwise),
        lambda: otherwise,
    )


def checkpointed_loop(
    keep_going: Callable[[T], Flag], body: Callable[[T], T], carry: T, max_steps: int
) -> T:
    """A while loop as two nested scans. Reverse mode stores about 2 sqrt(max_steps) carries."""
    inner = max(math.isqrt(max_steps), 1)

    def level(function: Callable[[Any], Any], length: int) -> Callable[[Any], Any]:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def step_if_active(pair: Any, _: None) -> tuple[Any, None]:
            active = (pair[0] < max_steps) & keep_going(pair[1])
            return lax.cond(active, function, lambda same: same, pair), None

        return lambda pair: lax.scan(step_if_active, pair, length=length)[0]

    block = level(lambda pair: (pair[0] + 1, body(pair[1])), inner)
    return level(block, -(-max_steps // inner))((jnp.int32(0), carry))[1]


def while_loop(
    keep_going: Callable[[T], Flag], body: Callable[[T], T], carry: T, max_steps: int
) -> T:
    """`lax.while_loop` with a step limit. Only a derivative pays for the checkpointed form."""
    carry = jax.tree.map(jnp.asarray, carry)
    functions = tuple(Closure(f, carry) for f in (keep_going, body))
    return _while_loop((functions, carry), max_steps=max_steps)


@eqx.filter_custom_jvp
def _while_loop(inputs: Any, *, max_steps: int) -> Any:
    (keep_going, body), carry = inputs
    return lax.while_loop(
        lambda pair: (pair[0] < max_steps) & keep_going(pair[1]),
        lambda pair: (pair[0] + 1, body(pair[1])),
        (jnp.int32(0), carry),
    )[1]


@_while_loop.def_jvp
def _while_loop_jvp(primals: Any, tangents: Any, *, max_steps: int) -> Any:
    def run_checkpointed(inputs: Any) -> Any:
        (keep_going, body), carry = inputs
        return checkpointed_loop(keep_going, body, carry, max_steps)

    return eqx.filter_jvp(run_checkpointed, primals, tangents)
