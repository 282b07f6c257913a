"""`jit` for a whole solve, with settings that suit one on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from .. import architecture
from ..scalars import is_traced

P = ParamSpec("P")
T = TypeVar("T")

# A solve is some two hundred small kernels around library calls (FFTs, matrix products). These
# settings cut its compile time by more than half, and leave its run time alone.
_CPU_SETTINGS = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


@functools.cache
def _cpu_settings() -> dict[str, Any]:
    """Those of the settings that this version of XLA knows."""
    known, probe = {}, jax.jit(lambda: 0).lower()
    for name, value in _CPU_SETTINGS.items():
        try:
            probe.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


@functools.cache
def _top_level() -> Any:
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return get_opaque_trace_state()


def is_transformed() -> bool:
    """Whether a jit, vmap, grad or the like encloses this call."""
    return get_opaque_trace_state() != _top_level()


def is_staged() -> bool:
    """Whether this call is only recorded, as under jit, and runs later."""
    return is_transformed() and is_traced(jnp.zeros(()))


def solver_jit(
    function: Callable[P, T], *, quickly: bool = True, is_small: bool = False, donate: str = "none"
) -> Callable[P, T]:
    """`eqx.filter_jit`, with settings that hold only when nothing encloses the call.

    Args:
        function: What to compile.
        quickly: On a CPU, use the settings that shorten the compilation.
        is_small: Whether its work is too little to gain from any of LLVM's optimisation.
        donate: As in Equinox.
    """
    nested = eqx.filter_jit(function)

    @functools.cache
    def outermost(for_cpu: bool) -> Callable[P, T]:
        settings = _cpu_settings() | (_UNOPTIMISED if is_small else {}) if for_cpu else {}
        return eqx.filter_jit(function, donate=donate, compiler_options=settings)  # pyright: ignore[reportCallIssue]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_transformed():
            return nested(*args, **kwargs)
        return outermost(quickly and architecture.current().is_cpu)(*args, **kwargs)

    return call
