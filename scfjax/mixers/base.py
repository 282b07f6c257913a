"""What all mixers share: `init`, `step`, a preconditioner and an inner product."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..core.algebra import cast, real_dtype, require_full_precision, tree
from ..core.checks import naming_misfits, require_like, require_range
from ..core.devices import require_automatic_sharding
from ..core.outcome import Method
from ..core.scalars import Real, number
from ..core.storage import restore_warm, to_plain
from .space import Space, Suggested, add, as_operator


class AbstractPreconditioner(eqx.Module):
    """A preconditioner that also sees the map's auxiliary output, so that it can adapt."""

    @abc.abstractmethod
    def __call__(self, residual: PyTree, aux: Any) -> PyTree:
        """An estimate of the step that would cancel `residual`. It must be linear in it."""


class MixerState(eqx.Module):
    """What a mixer remembers, and numbers that describe its latest step."""

    memory: Any
    metrics: dict[str, Array]
    layout: Any = eqx.field(static=True)
    method: Method = eqx.field(static=True)


class AbstractMixer(eqx.Module):
    """Proposes the next input from past inputs and residuals. It never sees the map.

    Every step is a linear combination of residuals and earlier steps. So a mixer conserves any
    linear quantity, such as charge, that the map and the preconditioner conserve.

    Attributes:
        preconditioner: Applied to each residual: a function, a Lineax operator, an
            `AbstractPreconditioner`, or factors for the leaves.
        weight: W in the inner product Re a·Wb: a symmetric positive function, a Lineax
            operator, or factors for the leaves. It does not affect the norm that `tol` bounds.
    """

    preconditioner: Callable[..., PyTree] | None = eqx.field(
        default=None, kw_only=True, converter=functools.partial(as_operator, "preconditioner")
    )
    weight: Callable[[PyTree], PyTree] | None = eqx.field(
        default=None, kw_only=True, converter=functools.partial(as_operator, "weight")
    )

    @abc.abstractmethod
    def start(self, y: PyTree) -> tuple[Any, dict[str, Array]]:
        """The empty memory, and placeholders for the metrics."""

    @abc.abstractmethod
    def propose(
        self, y: PyTree, residual: PyTree, memory: Any, precondition: Callable[[PyTree], PyTree]
    ) -> tuple[PyTree, Any, dict[str, Array]]:
        """The next input, the new memory, and the metrics."""

    def carry_over(self, old: Any, fresh: Any) -> Any:
        """The memory to begin a nearby problem with, from the last problem's and an empty one."""
        return fresh

    def space(self, y: PyTree) -> Space:
        """The inner product that `weight` defines: `self.space(y).dot(a, b)`."""
        return Space(self.weight)

    def for_map(self) -> Self:
        """This mixer, told that the residual is F(y) - y for a map F. `fixed_point` calls it."""
        return self

    def init(self, y: PyTree) -> MixerState:
        """The state before the first step, for inputs shaped like `y`."""
        y = as_inexact(y)
        require_automatic_sharding("y", y)
        require_full_precision("y", y)
        mixer = cast(self, real_dtype(y))
        memory, metrics = mixer.start(y)
        _require_weight_in_use(mixer, y, memory)
        return MixerState(memory, metrics, layout_of(y), Method.of(self))

    def warm_start(self, y: PyTree, state: MixerState) -> MixerState:
        """In place of `init`, once the map has changed: it keeps what `state` has learned."""
        fresh = self.init(y := as_inexact(y))
        old = restore_warm(tree.stop_gradient(to_plain(state)), fresh).memory
        return tree.replace(fresh, memory=_carry_over(cast(self, real_dtype(y)), old, fresh.memory))

    def step(
        self, y: PyTree, residual: PyTree, state: MixerState, aux: Any = None
    ) -> tuple[PyTree, MixerState]:
        """The next input and state, given the residual at `y`; for a map F, that is F(y) - y.

        `aux` is for an `AbstractPreconditioner`.
        """
        return _step(self, as_inexact(y), as_inexact(residual), state, aux)


def _require_weight_in_use(mixer: AbstractMixer, y: PyTree, memory: Any) -> None:
    """A user's mixer that takes its inner products by itself would drop the user's `weight`."""
    is_built_in = type(mixer).propose.__module__.startswith("scfjax.")
    if is_built_in or mixer.weight is None or isinstance(mixer.weight, Suggested):
        return
    calls = []
    watched = tree.replace(mixer, weight=lambda vector: calls.append(1) or vector)
    jax.eval_shape(lambda: watched.propose(y, y, memory, lambda vector: vector))
    if not calls:
        raise TypeError(
            f"`{type(mixer).__name__}.propose` does not use the `weight` that it was given. Take "
            "inner products with `self.space(y).dot(a, b)`."
        )


@eqx.filter_jit
def _carry_over(mixer: AbstractMixer, old: Any, fresh: Any) -> Any:
    return mixer.carry_over(old, fresh)


@eqx.filter_jit
def _step(
    mixer: AbstractMixer, y: PyTree, residual: PyTree, state: MixerState, aux: Any
) -> tuple[PyTree, MixerState]:
    require_like("y", y, "the y given to init", _outline(state.layout))
    residual = cast_like("The residual", residual, y)
    mixer, name = cast(mixer, real_dtype(y)), type(mixer).__name__
    proposal = mixer.propose(
        y, residual, state.memory, lambda v: apply_preconditioner(mixer, v, aux)
    )
    if not isinstance(proposal, tuple | list) or len(proposal) != 3:
        raise TypeError(
            f"`{name}.propose` must return three things: y, the memory and the metrics."
        )
    require_like(f"The y from `{name}.propose`", proposal[0], "the y that it was given", y)
    return proposal[0], MixerState(proposal[1], proposal[2], state.layout, state.method)


def apply_preconditioner(mixer: AbstractMixer, vector: PyTree, aux: Any) -> PyTree:
    if mixer.preconditioner is None:
        return vector
    extra = (aux,) if isinstance(mixer.preconditioner, AbstractPreconditioner) else ()
    with naming_misfits("The mixer's preconditioner", vector):
        step = mixer.preconditioner(vector, *extra)
    return cast_like("The preconditioner's output", step, vector)


class Linear(AbstractMixer):
    """Simple mixing, or the Pratt step: y + `beta` residual."""

    beta: Real = number(0.5)

    def __check_init__(self) -> None:
        require_beta(self.beta)

    def start(self, y: PyTree) -> tuple[None, dict[str, Array]]:
        return None, {}

    def propose(
        self, y: PyTree, residual: PyTree, memory: None, precondition: Callable[[PyTree], PyTree]
    ) -> tuple[PyTree, None, dict[str, Array]]:
        return add(y, self.beta, precondition(residual)), None, {}


def require_beta(beta: Real) -> None:
    require_range("|beta|", abs(beta))


def as_inexact(y: PyTree) -> PyTree:
    """Arrays of a definite floating type, from numbers and arrays of any type."""
    if not jax.tree.leaves(y):
        raise ValueError(f"There is nothing to mix in {y!r}.")

    def convert(x: Any) -> Array:
        dtype = jnp.result_type(x, float)
        ready = isinstance(x, jax.Array) and x.dtype == dtype and not x.weak_type  # pyright: ignore[reportAttributeAccessIssue]
        return x if ready else jnp.asarray(x, dtype)

    return jax.tree.map(convert, y)


def layout_of(y: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(y)
    return structure, tuple(jnp.shape(leaf) for leaf in leaves)


def _outline(layout: Any) -> PyTree:
    structure, shapes = layout
    return structure.unflatten(jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes)


def cast_like(what: str, value: PyTree, y: PyTree) -> PyTree:
    """`value` in the types of `y`, if it has the same layout."""
    require_like(what, value, "y", y)

    def convert(leaf: Any, like: Array) -> Array:
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(like):
            raise ValueError(f"{what} is complex, but y is real. Start from a complex y.")
        return jnp.asarray(leaf, like.dtype)

    return jax.tree.map(convert, value, y)
