"""Different problems in one batch: pad them to one size, and stack them for `vmap`."""

import abc
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .algebra import tree
from .checks import num_bytes, require_host_memory
from .scalars import is_traced

T = TypeVar("T")

_MOST_BUCKETS = 4
_COMPILATION = 2e10  # floating-point operations that take about as long


class Trait(NamedTuple):
    """A property that padding cannot change, and how a user can give two problems the same."""

    value: Hashable
    advice: str


class AbstractPaddable(eqx.Module):
    """A problem that can take on parts with no effect, such as atoms with no charge."""

    @abc.abstractmethod
    def traits(self) -> dict[str, Trait]:
        """All that must agree for problems to be padded alike, by the names that users know."""

    @classmethod
    @abc.abstractmethod
    def envelope(cls, members: Sequence[Self]) -> Any:
        """The least sizes that hold each of these, whose traits agree."""

    @abc.abstractmethod
    def pad_to(self, envelope: Any) -> Self:
        """The same problem, in the one layout that all members of this envelope get."""

    @abc.abstractmethod
    def masks(self) -> dict[str, Bool[Array | np.ndarray, "..."]]:
        """For each axis of a result that can be padded, which of its entries are real."""

    @abc.abstractmethod
    def work(self) -> float:
        """Roughly the floating-point operations of a solve, which padding must not waste."""

    def needs_room(self) -> bool:
        """Whether it is padded even among its like, since alone it could grow during a solve."""
        return False


def stack(members: Iterable[T] | Mapping[Any, T]) -> T:
    """Join problems, systems or other pytrees along a new first axis, for `vmap`.

    Where systems or problems differ in their atoms, basis functions, electrons, plane waves,
    k-points or bands, they are padded. Each member keeps the result that it has alone, and the
    ensemble's `masks()` tell the real entries of a result from the padding.

    Raises:
        ValueError: If they differ in what cannot be padded, such as the shape of their grids.
    """
    batch = Batch(list(members.values() if isinstance(members, Mapping) else members))
    for member in batch.members:
        if not any(map(eqx.is_array, jax.tree.leaves(member))):
            raise TypeError(
                f"A {type(member).__name__} has no arrays to stack. For ASE's atoms or PySCF's "
                "objects, stack what `interop.ase.system` or `interop.pyscf.problem` makes of them."
            )
    return batch.stack(range(len(batch)))


def pad(array: Any, sizes: Sequence[int], mode: Any = "constant") -> Any:
    """To these sizes of the first axes: with zeros, or with the last entry if `mode` is "edge"."""
    widths = [(0, size - own) for size, own in zip(sizes, array.shape, strict=False)]
    if not any(more for _, more in widths):
        return array
    widths += [(0, 0)] * (array.ndim - len(widths))
    return (jnp if is_traced(array) else np).pad(array, widths, mode)


def require_member(matrix: Any) -> None:
    """`matrix` is one of a problem's own, which in a stack has a third axis."""
    if np.ndim(matrix) > 2:
        raise ValueError(
            "This is a whole ensemble, where one member is needed. Map over it with "
            "`equinox.filter_vmap`, or give its members to `scfjax.study`."
        )


def as_members(name: str, problems: Any) -> list[Any]:
    if not isinstance(problems, Mapping | list | tuple):
        raise TypeError(
            f"`{name}` must be a list or a dictionary, and not a stack: they are padded as needed. "
            "For just one, pass [problem]."
        )
    if len(problems) == 0:
        raise ValueError(f"`{name}` needs a list of at least one problem.")
    return list(problems.values() if isinstance(problems, Mapping) else problems)


class Batch:
    """Pytrees that can be padded alike. Only those that are asked for are, to save memory."""

    def __init__(self, members: Sequence[Any]) -> None:
        if len(members) == 0:
            raise ValueError("There is nothing to stack.")
        self.members = list(map(tree.floats_as_arrays, members))
        self._envelopes: list[Any] | None = None
        first, *others = map(tree.layout, self.members)
        parts = (part for member in self.members for part in _paddable_parts(member))
        if any(other != first for other in others) or any(part.needs_room() for part in parts):
            _require_same_traits(self.members)
            alike = zip(*map(_paddable_parts, self.members), strict=True)
            self._envelopes = [type(parts[0]).envelope(parts) for parts in alike]

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, index: int) -> Any:
        member = self.members[index]
        if self._envelopes is None:
            return member
        envelopes = iter(self._envelopes)

        def pad_part(part: Any) -> Any:
            return part.pad_to(next(envelopes)) if _is_paddable(part) else part

        return tree.floats_as_arrays(jax.tree.map(pad_part, member, is_leaf=_is_paddable))

    def stack(self, indices: Sequence[int]) -> Any:
        first, count = self[indices[0]], len(indices)
        needed = 2 * count * num_bytes(first)  # apart, and then joined
        require_host_memory(f"A stack of {count}", needed, "Use `scfjax.study`, which takes chunks")
        members = [first, *(self[i] for i in indices[1:])]
        layout = tree.layout(first)
        for i, member in zip(indices, members, strict=True):
            if tree.layout(member) != layout:
                raise _mismatch((indices[0], i), _describe(first), _describe(member))
        join = jnp.stack if is_traced(members) else np.stack
        return jax.tree.map(lambda *xs: join(xs) if eqx.is_array(xs[0]) else xs[0], *members)


def sort_into_buckets(members: Sequence[PyTree]) -> list[list[int]]:
    """The indices of each set to stack. One is split by size where that saves a compilation's time.

    So there are at most four, unless the members are of more kinds that cannot be stacked.
    """
    members = list(map(tree.floats_as_arrays, members))
    kinds = [_kind(member) for member in members]
    work = np.array([sum(part.work() for part in _paddable_parts(m)) for m in members], float)
    buckets = [
        [j for j, other in enumerate(kinds) if other == kind]
        for i, kind in enumerate(kinds)
        if kinds.index(kind) == i
    ]
    while len(buckets) < _MOST_BUCKETS:
        # Those up to some size are then padded to that size, and not to the largest.
        saving, bucket, size = max(
            (np.sum(work[bucket] <= size) * (work[bucket].max() - size), bucket, size)
            for bucket in buckets
            for size in set(work[bucket])
        )
        if saving < _COMPILATION:
            break
        buckets.remove(bucket)
        buckets += [[i for i in bucket if work[i] <= size], [i for i in bucket if work[i] > size]]
    return sorted(buckets)


def masks_of(member: PyTree) -> dict[str, Any]:
    """Those of all the problems in a pytree. A second one's have names that end in `_1`."""
    return {
        f"{name}_{i}" if i else name: mask
        for i, part in enumerate(_paddable_parts(member))
        for name, mask in part.masks().items()
    }


def _is_paddable(node: Any) -> bool:
    return isinstance(node, AbstractPaddable)


def _paddable_parts(member: PyTree) -> list[AbstractPaddable]:
    return list(filter(_is_paddable, jax.tree.leaves(member, is_leaf=_is_paddable)))


def _kind(member: PyTree) -> Any:
    """All that must agree for pytrees to be padded and stacked."""
    structure = jax.tree.structure(member, is_leaf=_is_paddable)
    return structure, {name: trait.value for name, trait in _describe(member, True).items()}


def _require_same_traits(members: list[PyTree]) -> None:
    first = _kind(members[0])
    for i, member in enumerate(members):
        if _kind(member) != first:
            raise _mismatch((0, i), _describe(members[0], True), _describe(member, True))


def _describe(node: Any, before_padding: bool = False, place: str = "") -> dict[str, Trait]:
    """The type, shape or value of every part, static fields among them, by its place."""
    if eqx.is_array(node):
        return {place: Trait(f"{node.dtype}{list(node.shape)}", "")}
    if before_padding and _is_paddable(node):
        parts = {f"{place}.{name}": trait for name, trait in node.traits().items()}
        return {place: Trait(type(node), "")} | parts
    if isinstance(node, eqx.Module):
        children = {f".{name}": part for name, part in vars(node).items()}
    else:
        flat = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
        children = {jax.tree_util.keystr(path): part for path, part in flat if path}
        if not any(eqx.is_array(x) for x in jax.tree.leaves(node)):
            return {place: Trait(node, "")}
    described = {place: Trait(type(node), "")}
    for name, part in children.items():
        described |= _describe(part, before_padding, place + name)
    return described


def _mismatch(indices: tuple[int, int], *described: dict[str, Trait]) -> ValueError:
    absent, (first, second) = Trait("nothing", ""), described
    for place in first | second:
        ours, theirs = first.get(place, absent), second.get(place, absent)
        if ours.value != theirs.value:
            return ValueError(
                f"Members {indices[0]} and {indices[1]} differ in `{place.lstrip('.') or 'kind'}`, "
                f"which cannot be padded: one has {ours.value!s:.80}, and the other "
                f"{theirs.value!s:.80}. "
                + (ours.advice or "Give them the same.")
                + " Or pass them to `scfjax.study`, which compiles once for each kind."
            )
    return ValueError(f"Members {indices[0]} and {indices[1]} are pytrees of different structure.")
