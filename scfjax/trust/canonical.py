"""The derivatives of canonical orbitals: the rotations that keep F diagonal as it changes.

Within a degenerate level the orbitals are arbitrary, so they are not turned there. Whatever is
invariant within the level does not notice.
"""

import jax
import jax.numpy as jnp

from ..core.algebra import divide, epsilon, matmul
from .energies import Matrices, transpose
from .frame import Frame, Orbitals, sandwich

_ORDER = 3  # of the derivatives that are right


def kept_canonical(frame: Frame, orbitals: Orbitals, fock: Matrices) -> Orbitals:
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
    for _ in range(_ORDER):
        coupling = sandwich(orbitals, operator)
        k = (coupling + transpose(coupling)) / 2 * inverse
        k -= jax.lax.stop_gradient(k)
        orbitals = matmul(orbitals, one + k + matmul(k, k / 2 + matmul(k, k) / 6))
    return orbitals
