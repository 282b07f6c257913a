"""The derivatives of canonical orbitals: the rotations that keep F diagonal as it changes.

Within a degenerate level the orbitals are arbitrary, so they are not turned there. Whatever is
invariant within the level does not notice.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ..core.algebra import divide, epsilon, matmul, tree
from ..core.derivatives import known_value
from .energies import Matrices, transpose
from .frame import Frame, Orbitals, sandwich

_ORDER = 3  # of the derivatives that are right


def made_canonical(frame: Frame, orbitals: Orbitals, fock: Matrices) -> Orbitals:
    """`frame.canonical`, with a first derivative that is finite at degenerate levels."""
    fixed = tree.stop_gradient((frame, orbitals, fock))
    canonical = Frame.canonical(*fixed)

    def smooth(moving: tuple[Orbitals, Matrices], found: tuple[Frame, Orbitals, Orbitals]) -> Any:
        within_shells = matmul(transpose(found[1]), found[2])
        return kept_canonical(found[0], matmul(moving[0], within_shells), moving[1], order=1)

    found = *fixed[:2], canonical
    return known_value(canonical, smooth, (orbitals, fock), found, stationary=False)


def kept_canonical(
    frame: Frame, orbitals: Orbitals, fock: Matrices, order: int = _ORDER
) -> Orbitals:
    """`orbitals`, which are canonical here, with the derivative that keeps them so.

    Each step of first-order perturbation theory is zero here, and makes one more derivative right.
    """
    levels = jax.lax.stop_gradient(frame.levels(orbitals, fock))
    gaps = levels[:, None, :] - levels[:, :, None]
    alike = frame.occupations[:, None, :] == frame.occupations[:, :, None]
    # Rounding over the square of a smaller gap would spoil a second derivative.
    inverse = divide(1, gaps * (alike & (jnp.abs(gaps) > epsilon(gaps) ** (1 / 3))))
    operator = fock.mean(0, keepdims=True) if frame.shared else fock
    one = jnp.eye(frame.size, dtype=fock.dtype)
    for _ in range(order):
        coupling = sandwich(orbitals, operator)
        k = (coupling + transpose(coupling)) / 2 * inverse
        k -= jax.lax.stop_gradient(k)
        orbitals = matmul(orbitals, one + k + matmul(k, k / 2 + matmul(k, k) / 6))
    return orbitals
