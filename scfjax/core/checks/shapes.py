"""Checks on what users' functions and parts return. They run while a solve is traced.

chex is slow to import, so it is asked only about what is not plainly as it should be.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
from jaxtyping import PyTree


def require_shape(what: str, value: Any, shape: tuple[int, ...], advice: str = "") -> None:
    """Refuse anything but one array or number of this shape."""
    if hasattr(value, "dtype") and _is_leaf(value) and value.shape == shape:
        return
    import chex

    try:
        chex.assert_trees_all_equal_structs(value, 0)
        chex.assert_shape(_outline(value), shape)
    except AssertionError:
        found = f"shape {_outline(value).shape}" if _is_leaf(value) else f"a {type(value).__name__}"
        wanted = f"shape {shape}" if shape else "a scalar"
        raise ValueError(
            f"{what} must return {wanted}, but returned {found}. {advice}".strip()
        ) from None


def require_like(
    what: str, value: PyTree, other: str, like: PyTree, *, types: bool = False
) -> None:
    """Refuse a pytree whose structure or shapes, or else `types`, are not those of `like`."""
    if _layout(value) == _layout(like):
        return
    import chex

    try:
        chex.assert_trees_all_equal_structs(value, like)
    except AssertionError:
        found, wanted = map(jax.tree.structure, (value, like))
        raise ValueError(
            f"{what} has the tree structure {found}, but {other} has {wanted}."
        ) from None
    for (path, leaf), model in zip(
        jax.tree.leaves_with_path(value), jax.tree.leaves(like), strict=True
    ):
        leaf, model = _outline(leaf), _outline(model)
        place = f" at {jax.tree_util.keystr(path)}" if path else ""
        try:
            chex.assert_equal_shape([leaf, model])
        except AssertionError:
            raise ValueError(
                f"{what} has shape {leaf.shape}{place}, but {other} has {model.shape}."
            ) from None
        # JAX widens a Python number to whatever it meets.
        if types and leaf.dtype != model.dtype and not (leaf.weak_type or model.weak_type):
            raise TypeError(f"{what} has type {leaf.dtype}{place}, but {other} has {model.dtype}.")


def _layout(value: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(value)
    return structure, [(x.shape, x.dtype) if hasattr(x, "dtype") else object() for x in leaves]


def _is_leaf(value: Any) -> bool:
    return jax.tree_util.all_leaves([value])


def _outline(leaf: Any) -> Any:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    try:
        return jax.typeof(leaf)
    except TypeError:
        raise TypeError(f"Expected an array or a number, but a function gave {leaf!r}.") from None


@contextmanager
def naming_misfits(what: str, given: Any) -> Iterator[None]:
    """Name the likely cause where a user's part clashes with the shapes of what it is `given`."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if "shape" not in str(error):
            raise
        shapes = ", ".join(str(_outline(leaf).shape) for leaf in jax.tree.leaves(given))
        raise ValueError(
            f"{what} does not fit the shape {shapes}: {error} It may hold a grid or an array that "
            "was made for another problem. Take those from the problem at hand, as "
            "docs/extending.md shows."
        ) from error
