"""Any of optax's optimisers, on an objective that runs outside its program."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...core.algebra import tree
from ...core.checks import needs_extra
from ...core.digest import digest
from ...core.scalars import Scalar
from .objective import Slope
from .parameters import ByName

_RATE, _MOMENTUM = 0.2, 0.7


class Optimiser:
    """`given`, or else Adam with a rate that falls to zero along a cosine.

    A line search would compile every bucket's solves into its loop once more. So it only looks its
    costs up. If one is lacking, that is evaluated, and the search is repeated.
    """

    def __init__(self, given: Any, rounds: int) -> None:
        with needs_extra("tune"):
            import optax
        if given is None:
            adam = optax.adam(optax.cosine_decay_schedule(_RATE, rounds), _MOMENTUM)
            given = optax.chain(adam, optax.stateless_with_tree_map(_slow_down_arrays))
        if not (hasattr(given, "init") and hasattr(given, "update")):
            raise TypeError(f"`optimiser` must be from optax, as optax.adam(0.1); got {given!r}.")
        update = optax.with_extra_args_support(given).update
        cost = jax.custom_jvp(lambda trial: self._look_up(trial)[0])
        cost.defjvp(self._cost_and_change)
        self.init = jax.jit(given.init)
        self._update = jax.jit(lambda x, s, f, g: update(g, s, x, value=f, grad=g, value_fn=cost))
        self._known: dict[str, Slope] = {}
        self._lacking: list[ByName] = []

    def program(self, position: ByName) -> Any:
        """The operations of an update, by which a checkpoint knows its optimiser."""
        return jax.make_jaxpr(self._update)(position, self.init(position), 0.0, position)

    def step(
        self, position: ByName, state: Any, slope: Slope, evaluate: Callable[[ByName], Slope]
    ) -> tuple[ByName, Any]:
        """The next position and state."""
        self._known = {}
        while True:
            self._lacking = []
            outcome = self._update(position, state, np.asarray(slope.cost), slope.gradient)
            update, after = jax.block_until_ready(outcome)
            if not self._lacking:
                return jax.tree.map(np.add, position, jax.device_get(update)), after
            self._known[digest(self._lacking[0])] = evaluate(self._lacking[0])

    def _cost_and_change(self, primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
        cost, gradient = self._look_up(*primals)
        return cost, tree.dot(gradient, *tangents)

    def _look_up(self, trial: ByName) -> tuple[Scalar, ByName]:
        like = jnp.zeros_like(tree.norm(trial)), trial
        dtype = like[0].dtype

        def on_host(trial: ByName) -> Any:
            trial = jax.tree.map(np.array, trial)
            if (found := self._known.get(digest(trial))) is None:
                self._lacking.append(trial)
            answer = (np.nan, trial) if found is None else (found.cost, found.gradient)
            return jax.tree.map(lambda x: np.asarray(x, dtype), answer)

        return jax.pure_callback(on_host, jax.eval_shape(lambda: like), trial)


def _slow_down_arrays(update: Any, _: Any) -> Any:
    """Adam moves all the weights of a layer at once, so their effects add up over its inputs."""
    return update / max(math.prod(update.shape[1:]), 4) if update.ndim else update
