"""A solve that ends for want of bands goes on with more."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from ...core.algebra import tree
from ...core.loop import Options
from ...core.outcome import RESULTS, Solution
from ..bands.band_count import add_bands
from ..problem import Problem

S = TypeVar("S", bound=Solution)


def with_enough_bands(
    problem: Problem, found: S, options: Options, go_on: Callable[[Problem, S, Options], S]
) -> tuple[Problem, S]:
    """`go_on` from what was `found`, as long as there are steps left and bands can be added."""
    while found.result == RESULTS.too_few_bands:
        left = options.max_steps - int(found.stats["num_steps"])
        if left <= 0 or (larger := add_bands(problem)) is None:
            break
        problem, rest = larger, tree.replace(options, max_steps=left, stored=None, warm=None)
        found = _join_histories(found, go_on(problem, found, rest))
    return problem, found


def _join_histories(first: S, then: S) -> S:
    """The later solution, with the steps of both in its counts and its history."""
    steps = int(first.stats["num_steps"])
    history = jax.tree.map(lambda a, b: jnp.append(a[:steps], b, 0), first.history, then.history)
    return tree.replace(then, history=history, stats=jax.tree.map(jnp.add, first.stats, then.stats))
