"""A compiled loop in stretches, so that Ctrl-C ends it on any device.

XLA cannot cancel a computation, and Python handles a signal only between two of them. So a loop
takes a given number of steps and returns, and the clock says how many the next stretch may take.
"""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from ..algebra import tree
from ..scalars import Count, Flag

T = TypeVar("T")
Leaves = list[Any]  # of a solve's `Run`: its state, and the record of its steps
Stretch = Callable[[T, Any], tuple[T, Flag]]
"""Takes at most so many steps, and says whether there is more to do."""

_SECONDS = 0.5  # that a stretch should take
# Each gets its workspace anew, which can cost as much as a step. So slow steps go on for longer.
_WORTHWHILE_STEPS, _MOST_SECONDS = 16, 4.0
_MOST_STEPS = 2**30


class Pace:
    """How many steps the next stretch takes: never fewer than `least`."""

    def __init__(self, least: int = 1) -> None:
        self.least = self.steps = least

    def learn(self, seconds: float) -> None:
        """From the time of a stretch that took all its steps."""
        # Processes that compute together must agree on the steps, and their clocks do not.
        if jax.process_count() == 1:
            rate = self.steps / seconds
            steps = np.clip(_WORTHWHILE_STEPS, rate * _SECONDS, rate * _MOST_SECONDS)
            self.steps = int(np.clip(steps, self.least, _MOST_STEPS))


def in_stretches(stretch: Stretch[T], carry: T, pace: Pace | None = None) -> T:
    pace = pace or Pace()
    while True:
        start = time.perf_counter()
        try:
            carry, unfinished = stretch(carry, np.array(pace.steps, np.int32))
            if not unfinished:
                return carry
        except jax.errors.JaxRuntimeError as error:
            if "KeyboardInterrupt" in str(error):  # It struck in a callback.
                raise KeyboardInterrupt from None
            raise
        pace.learn(time.perf_counter() - start)


_active = contextvars.ContextVar["Bookmarks | None"]("bookmarks", default=None)
Mark = tuple[Flag, Leaves]  # whether a solve has begun, and its run


class Bookmarks:
    """Stretches for the solves within a user's function, which is compiled as a whole.

    The function is called again and again. Each solve in it leaves a `Mark` of how far it has come,
    and goes on from there in the next call. The outputs count once none is `unfinished`.
    A solve waits for those before it, on whose results it may depend.

    Args:
        old: The marks of the last call; None to learn their shapes.
        steps: How many more each solve may take.
    """

    def __init__(self, old: list[Mark] | None, steps: Count) -> None:
        self._old, self._steps, self._trace = old, steps, get_opaque_trace_state()
        self.new: list[Mark] = []
        self.unfinished: Flag = jnp.array(False)

    @contextlib.contextmanager
    def activate(self) -> Iterator["Bookmarks"]:
        token = _active.set(self)
        try:
            yield self
        finally:
            _active.reset(token)

    @staticmethod
    def active() -> "Bookmarks | None":
        """Those in force. None under a further `jit` or `grad`, which no mark could leave."""
        marks = _active.get()
        return marks if marks is not None and marks._trace == get_opaque_trace_state() else None

    def go_on(self, stretch: Stretch[Leaves], run: Leaves) -> Leaves:
        """One more stretch of the next solve, whose first run is `run`."""
        if self._old is not None:
            begun, leaves = self._old[len(self.new)]
            run = tree.where(begun, leaves, run)
        run, unfinished = stretch(run, jnp.where(self.unfinished, 0, self._steps))
        begun = ~self.unfinished  # Otherwise its start came from a result that is not final.
        self.new.append((begun, run))
        self.unfinished |= unfinished
        return run
