"""Whether a fixed point attracts."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..core.algebra import epsilon
from ..core.derivatives import as_real_vector
from ..core.loop import is_transformed
from ..core.outcome import ConvergenceError
from .base import as_inexact, cast_like

_DENSE_UP_TO = 40  # unknowns. Arnoldi's method would take as many products.
_BASES = (40, 160)  # Arnoldi vectors; a crowded edge of the spectrum needs the second
_OFFSET = 0.37  # ARPACK works in the range of its matrix, and so would miss an eigenvalue of zero.


class Eigenpair(NamedTuple):
    """An eigenvalue of a map's Jacobian, and its direction.

    Attributes:
        value: The eigenvalue. The fixed point attracts if its real part is below 1. It is 1 if the
            map conserves something or has a gauge, and nothing repels.
        direction: The real part of the eigenvector, like y and of unit norm. To leave a point that
            repels, add a little of it and solve again. Either sign will do, unless one of them
            leaves the map's domain.
    """

    value: complex
    direction: PyTree


def rightmost_eigenvalue(
    fn: Callable[[Any, Any], Any],
    y: PyTree,
    args: Any = None,
    *,
    has_aux: bool = False,
    jit: bool = True,
) -> Eigenpair:
    """The eigenvalue with the largest real part of the Jacobian of `fn` at `y`, matrix-free.

    It runs on the host, by ARPACK, so it cannot be traced. A complex entry counts as two real ones.

    Args:
        fn: The map, as for `fixed_point`.
        y: A fixed point, such as a solution's `value`. That it is one is not checked.
        args: Passed on to `fn`.
        has_aux: Whether `fn` returns a pair.
        jit: With False, call `fn` with NumPy arrays and take central differences.

    Raises:
        ConvergenceError: If the eigenvalue was not found, as when very many crowd around it.
    """
    if is_transformed():
        raise ValueError("`rightmost_eigenvalue` cannot run under jit, vmap or grad.")
    y = as_inexact(y)
    flat, unflatten = as_real_vector(y)

    def image(x: Any) -> Any:
        given = unflatten(x) if jit else jax.tree.map(np.array, unflatten(x))
        output = fn(given, args)
        return as_real_vector(
            cast_like("The function's output", output[0] if has_aux else output, y)
        )[0]

    # Differences are taken in units of each entry, which leaves the eigenvalues as they are.
    units = 1.0 if jit else np.maximum(np.abs(flat), epsilon(flat) ** (1 / 6))
    times = _by_derivative(image, flat) if jit else _by_differences(image, flat, units)

    def product(vector: np.ndarray) -> np.ndarray:
        found = np.asarray(times(jnp.asarray(vector.ravel(), flat.dtype)), float)
        if not np.all(np.isfinite(found)):
            raise ValueError("The map has no finite slope at `y`.")
        return found

    value, vector = _rightmost(product, flat.size, epsilon(flat) ** (0.5 if jit else 0.4))
    vector = vector * units
    real = (vector / vector[np.argmax(np.abs(vector))]).real
    return Eigenpair(
        complex(value), unflatten(jnp.asarray(real / np.linalg.norm(real), flat.dtype))
    )


def _by_derivative(image: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    linear, apply = jax.linearize(image, x)[1], jax.jit(lambda linear, vector: linear(vector))
    return lambda vector: apply(linear, vector)


def _by_differences(image: Callable[[Any], Any], x: Any, units: Any) -> Callable[[Any], Any]:
    def times(vector: Any) -> Any:
        step = epsilon(x) ** (1 / 3) / jnp.max(jnp.abs(vector))
        change = step * units * vector
        return (image(x + change) - image(x - change)) / (2 * step * units)

    return times


def _rightmost(
    product: Callable[[np.ndarray], np.ndarray], size: int, tol: float
) -> tuple[Any, np.ndarray]:
    if size <= _DENSE_UP_TO:
        values, vectors = np.linalg.eig(np.stack([product(x) for x in np.eye(size)], axis=1))
    else:
        values, vectors = _by_arnoldi(product, size, tol)
    best = np.argmax(np.real(values))
    return values[best], vectors[:, best]


def _by_arnoldi(
    product: Callable[[np.ndarray], np.ndarray], size: int, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    linalg: Any = importlib.import_module("scipy.sparse.linalg")  # slow to import
    matrix = linalg.LinearOperator((size, size), lambda x: product(x) + _OFFSET * x, dtype=float)
    start, failure = np.random.default_rng(0).normal(size=size), None
    for basis in _BASES:
        try:
            # More than one, because a single Ritz value can settle on the second from the right.
            values, vectors = linalg.eigs(
                matrix, 3, which="LR", v0=start, ncv=min(basis, size), tol=tol, maxiter=300
            )
        except linalg.ArpackError as error:
            failure = error
        else:
            return values - _OFFSET, vectors
    raise ConvergenceError(f"The rightmost eigenvalue was not found ({failure}).")
