"""Ctrl-C for a compiled loop.

Python runs a signal's handler only when the main thread is back from compiled code, and XLA cannot
cancel a computation. So the loop reads a small array in each step, the stop flag. A thread that
the signal wakes writes into that array's memory, the loop ends, and Python raises as usual. This
needs no call to the host, and no second compilation. It works where the host can write to the
device's memory, which means on CPUs.
"""

import contextlib
import contextvars
import ctypes
import functools
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, UInt8

from ..scalars import Count, Flag
from .compiling import is_staged, is_transformed

T = TypeVar("T")
StopFlag: TypeAlias = UInt8[Array, "devices 2"] | None

_lent = contextvars.ContextVar[StopFlag]("lent", default=None)


def is_raised(stop: StopFlag, step: Count) -> Flag:
    # The index changes from step to step, or the compiler would read the flag only once.
    return jnp.array(False) if stop is None else jnp.any(stop[:, step % 2] != 0)


@contextlib.contextmanager
def lending(stop: StopFlag) -> Iterator[None]:
    """Let the solves that are traced in this block use an enclosing computation's flag."""
    token = _lent.set(stop)
    try:
        yield
    finally:
        _lent.reset(token)


def _borrowed() -> StopFlag:
    """The lent flag, unless another jit lies in between, whose cache would keep the tracer."""
    stop = _lent.get()
    return stop if getattr(stop, "_trace", None) is getattr(jnp.zeros(()), "_trace", 0) else None


def blank_flag() -> Any:
    """What stands for one device's flag while a function is only traced."""
    return np.zeros((1, 2), np.uint8) if jax.default_backend() == "cpu" else None


def interruptible(jit: Callable[..., Any]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Compile a function whose last argument is a stop flag, and supply that flag.

    The result takes the keyword `mesh`: the devices that the computation runs on, if several.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @jit
        @functools.wraps(function)
        def compiled(*args: Any) -> tuple[T, Any]:
            # An output that no vmap or grad wraps, to wait on.
            return function(*args), None if args[-1] is None else args[-1].sum()

        @functools.wraps(function)
        def call(*args: Any, mesh: Mesh | None = None) -> T:
            if is_staged():
                return compiled(*args, _borrowed())[0]
            if jax.default_backend() != "cpu":
                return compiled(*args, None)[0]
            return _until_interrupted(lambda stop: compiled(*args, stop), mesh)

        return call

    return decorate


def _until_interrupted(run: Callable[[Array], tuple[T, Array]], mesh: Mesh | None) -> T:
    on_main = threading.current_thread() is threading.main_thread()
    # With a handler of the user's own, Ctrl-C may not mean "stop".
    if not on_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return run(_new_flag(mesh))[0]
    watcher = _watcher(os.getpid())
    while True:
        with watcher.watching(mesh) as stop:
            try:
                result, token = run(stop)
                token.block_until_ready()
            except jax.errors.JaxRuntimeError as error:
                if "KeyboardInterrupt" in str(error):  # It struck in a callback.
                    raise KeyboardInterrupt from None
                raise
        # The news of an interrupt that was already handled can come late, and cut the run short.
        if not watcher.fired:
            return result


def _new_flag(mesh: Mesh | None) -> Array:
    """Each device has its own row. They combine their rows, and so stop at the same step."""
    if mesh is None:
        return jax.device_put(np.zeros((1, 2), np.uint8))
    rows = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    return jax.make_array_from_callback((mesh.size, 2), rows, lambda _: np.zeros((1, 2), np.uint8))


class _Watcher:
    """A thread that sleeps until a signal comes, and raises the flags of the running solves."""

    def __init__(self) -> None:
        self.fired = False
        self._unraised: dict[Any, Array] = {}
        self._running: list[Array] = []
        self._other_listener = -1
        self._lock = threading.Lock()
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        threading.Thread(target=self._listen, name="scfjax-interrupt", daemon=True).start()

    @contextlib.contextmanager
    def watching(self, mesh: Mesh | None) -> Iterator[Array]:
        place = mesh, jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        stop = self._unraised.pop(place, None)
        stop = _new_flag(mesh) if stop is None or stop.is_deleted() else stop
        self.fired = False
        before = signal.set_wakeup_fd(self._writer.fileno(), warn_on_full_buffer=False)
        try:
            if not self._running:
                self._other_listener = before
            self._running.append(stop)
            yield stop
        except KeyboardInterrupt:
            self._raise_flags()  # The computation may still be running in the background.
            raise
        finally:
            signal.set_wakeup_fd(before)
            with self._lock:
                self._running = [other for other in self._running if other is not stop]
        # A pending backward pass may read its flag again, so that one must stay as it is.
        if not self.fired and not is_transformed():
            self._unraised[place] = stop

    def _listen(self) -> None:
        while numbers := self._reader.recv(64):
            if signal.SIGINT in numbers:
                self._raise_flags()
            if self._other_listener >= 0:  # such as asyncio's
                with contextlib.suppress(OSError):
                    os.write(self._other_listener, numbers)

    def _raise_flags(self) -> None:
        with self._lock:
            for stop in self._running:
                self.fired = True
                for shard in stop.addressable_shards:
                    ctypes.memset(shard.data.unsafe_buffer_pointer(), 1, 2)


@functools.cache
def _watcher(process: int) -> _Watcher:
    """One for each process: a thread does not survive a fork."""
    return _Watcher()
