"""Which leaves of a solver are tuned, and the coordinates in which an optimiser moves them."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...core.checks import require_function
from ...core.ensembles import AbstractPaddable
from ...core.outcome import Solution
from ...core.scalars import Range

ByName = dict[str, Any]  # an array for each tuned leaf, under its path in the solver

_HOMES_OF_DATA = ("scfjax.planewave", "scfjax.problems", "lineax")
_MARGIN = 1e-4  # of its first distance from an open bound, which a number always keeps


@dataclasses.dataclass(frozen=True)
class _Leaf:
    name: str
    value: Any
    declared: Range | None = None
    is_data: bool = False
    in_layer: bool = False

    @property
    def is_real(self) -> bool:
        is_array = eqx.is_array(self.value) and jnp.issubdtype(self.value.dtype, jnp.floating)
        return is_array or isinstance(self.value, float)

    @property
    def is_tunable(self) -> bool:
        """A layer's plain floats are settings. Elsewhere, three axes mark a field on a grid."""
        if self.is_data or not self.is_real:
            return False
        if self.in_layer:
            return eqx.is_array(self.value)
        return self.declared is not None or np.ndim(self.value) < 3


class _Scale:
    """A leaf x as a function of its coordinate u. An array with no range is its own coordinate.

    Otherwise x = origin + unit·sinh(u₀ + u), where the origin is the nearer bound, or zero. So a
    step in u changes the distance from there by a factor, yet x can leave the origin, or reach it.
    """

    def __init__(self, leaf: _Leaf) -> None:
        self.given, (low, high, closed) = leaf.value, leaf.declared or Range()
        self.first = x = np.asarray(leaf.value, float)
        is_bounded = np.isfinite([low, high]).any()
        self.is_plain = x.ndim > 0 and not is_bounded
        distance = x - (np.where(x - low <= high - x, low, high) if is_bounded else 0)
        share = 0.01 if is_bounded else 0.25  # of the way, within which steps are even
        self.unit = np.where(distance == 0, 0.1 * min(high - low, 1), share * abs(distance))
        self.offset = np.arcsinh(distance / self.unit)
        self.low, self.high = (
            np.asarray(b if closed or np.isinf(b) else b + _MARGIN * (x - b)) for b in (low, high)
        )

    def coordinate(self, x: np.ndarray) -> np.ndarray:
        if self.is_plain:
            return x
        shifted = np.arcsinh((x - self.first) / self.unit + np.sinh(self.offset)) - self.offset
        return np.where(x == self.first, 0, shifted)

    def clip(self, u: np.ndarray) -> np.ndarray:
        return np.clip(np.asarray(u, float), self.coordinate(self.low), self.coordinate(self.high))

    def value(self, u: np.ndarray) -> np.ndarray:
        x = u = np.asarray(u, float)
        if not self.is_plain:
            x = self.first + self.unit * (np.sinh(self.offset + u) - np.sinh(self.offset))
        return np.asarray(np.clip(x, self.low, self.high), np.asarray(self.given).dtype)

    def slope(self, u: np.ndarray) -> np.ndarray | float:
        """dx/du."""
        return 1.0 if self.is_plain else self.unit * np.cosh(self.offset + self.clip(u))


class Parameters:
    """The tuned leaves of a solver. A *position* has the coordinate of each.

    Attributes:
        start: The position of the given solver.
        rest: Its other leaves, with None in the places of the tuned ones.
    """

    def __init__(self, solver: PyTree, where: Any) -> None:
        leaves = list(_survey(_Leaf("", solver)))
        self._structure = jax.tree.structure(solver)
        chosen = _choose(solver, self._structure.unflatten(leaves), where)
        if not chosen:
            raise ValueError(
                "The solver has no numbers to tune. One that is None counts only if you give it a "
                "value, as in mixers.Auto(first_beta=0.6)."
            )
        self._names = [leaf.name for leaf in leaves]
        self._scales = {leaf.name: _Scale(leaf) for leaf in leaves if leaf.name in chosen}
        self.start = {name: scale.coordinate(scale.first) for name, scale in self._scales.items()}
        self.rest = [None if leaf.name in chosen else leaf.value for leaf in leaves]

    def values(self, position: ByName) -> ByName:
        return {name: scale.value(position[name]) for name, scale in self._scales.items()}

    def assemble(self, values: ByName, rest: list[Any]) -> PyTree:
        return self._structure.unflatten(map(values.get, self._names, rest))

    def solver(self, position: ByName) -> PyTree:
        """Each leaf keeps its type, so that the given solver can be `load`'s `like`."""

        def as_given(name: str, x: np.ndarray) -> Any:
            given = self._scales[name].given
            if isinstance(given, jax.Array):
                return jnp.asarray(x)
            return x if isinstance(given, np.ndarray) else type(given)(x)

        values = {name: as_given(name, x) for name, x in self.values(position).items()}
        return self.assemble(values, self.rest)

    def pull_back(self, gradient: ByName, position: ByName) -> ByName:
        """The gradient by the coordinates, from that by the leaves."""
        return {name: gradient[name] * s.slope(position[name]) for name, s in self._scales.items()}

    def confine(self, old: ByName, new: ByName) -> ByName:
        """`new` within all ranges. A leaf stays put if a module would refuse its move."""
        new = {name: scale.clip(new[name]) for name, scale in self._scales.items()}
        if self._is_valid(new):
            return new
        for name in new:
            if self._is_valid(trial := old | {name: new[name]}):
                old = trial
        return old

    def _is_valid(self, position: ByName) -> bool:
        values = self.values(position)
        try:
            _repeat_checks(self.assemble(values, self.rest))
        except (ValueError, AssertionError):
            return False
        return all(np.isfinite(x).all() for x in values.values())


def _survey(node: _Leaf) -> Iterator[_Leaf]:
    """The leaves under a node, with what the modules around each tell of it."""
    if jax.tree_util.all_leaves([node.value]):
        yield node
    for name, child, metadata in _children(node.value):
        is_data = node.is_data or _is_data(node.value) or metadata.get("bound", False)
        in_layer = node.in_layer or type(node.value).__module__.startswith("equinox.nn")
        yield from _survey(_Leaf(node.name + name, child, metadata.get("range"), is_data, in_layer))


def _children(node: Any) -> Iterator[tuple[str, Any, Mapping[str, Any]]]:
    """The name, the value and the field's metadata of each part."""
    fields = dataclasses.fields(node) if isinstance(node, eqx.Module) else ()
    metadata = {f".{field.name}": field.metadata for field in fields}
    for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda part: part is not node):
        if name := jax.tree_util.keystr(path):
            yield name, child, metadata.get(name, {})


def _is_data(node: Any) -> bool:
    is_problem = isinstance(node, AbstractPaddable | Solution)
    return is_problem or type(node).__module__.startswith(_HOMES_OF_DATA)


def _repeat_checks(node: Any) -> None:
    """Those that modules make when they are built, which may tie one number to another."""
    if _is_data(node):
        return
    for kind in type(node).__mro__:
        if "__check_init__" in vars(kind):
            kind.__check_init__(node)
    for _, child, _ in _children(node):
        _repeat_checks(child)


def _choose(solver: PyTree, leaves: PyTree, where: Any) -> set[str]:
    """The names of the leaves to tune. `leaves` is the solver with a `_Leaf` for each."""
    flags = jax.tree.leaves(where)
    if where is None or (flags and all(isinstance(flag, bool) for flag in flags)):
        picked = eqx.filter(leaves, where) if flags else leaves
        return {leaf.name for leaf in jax.tree.leaves(picked) if leaf.is_tunable}
    require_function("where", where, ("solver",), "`lambda s: s.beta`")
    if isinstance(picked := where(leaves), bool):  # so it is a test for one leaf
        return _choose(solver, leaves, jax.tree.map(lambda x: bool(where(x)), solver))
    names = set()
    for part in picked if type(picked) in (tuple, list) else [picked]:
        inside = [leaf for leaf in jax.tree.leaves(part) if isinstance(leaf, _Leaf)]
        found = {leaf.name for leaf in inside if leaf.is_tunable or leaf is part and leaf.is_real}
        if not found:
            raise ValueError(
                f"`where` picks {getattr(part, 'value', part)!r}, which has no real number to "
                "tune. An integer fixes a shape, and a None needs a value to start from."
            )
        names |= found
    return names
