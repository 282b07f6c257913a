"""Atoms, as groups of Löwdin's orthogonalised basis functions, and patterns of spin on them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...core.algebra import divide, matmul, sqrt
from ...core.derivatives import with_derivative
from .frame import Frame
from .products import sandwich

Square = Float[Array, "orbitals orbitals"]
PerSite = Float[Array, " sites"]


class Sites(eqx.Module):
    """There is room for as many sites as basis functions. The spare ones have none."""

    functions: Float[Array, "basis orbitals"]  # Löwdin's, in the frame's basis
    owners: Int[Array, " basis"]

    @classmethod
    def of(cls, frame: Frame, owners: Array) -> "Sites":
        left, _, right = jnp.linalg.svd(jax.lax.stop_gradient(frame.dual), full_matrices=False)
        polar = matmul(left, right) * frame.is_real
        functions = with_derivative(polar, frame.dual, _change_of_polar_factor)
        return cls(functions, owners.astype(jnp.int32))

    def _gather(self, per_function: Array) -> Array:
        return jax.ops.segment_sum(per_function, self.owners, len(self.owners))

    def populations(self, matrix: Square) -> PerSite:
        return self._gather(jnp.sum(matmul(self.functions, matrix) * self.functions, axis=1))

    def potential(self, values: PerSite) -> Square:
        """The operator that has a constant value on each site."""
        return matmul(self.functions.T * values[self.owners], self.functions)

    def contacts(self, matrix: Square) -> Float[Array, "sites sites"]:
        """How strongly a one-electron operator couples each pair of different sites."""
        squares = matmul(self.functions, matmul(matrix, self.functions.T)) ** 2
        summed = self._gather(self._gather(squares).T)
        return summed - jnp.diag(jnp.diag(summed))


def _change_of_polar_factor(q: Array, matrix: Array, change: Array) -> Array:
    """Q of `matrix` = QP is smooth, though the singular vectors are not."""
    values, axes = jnp.linalg.eigh(jax.lax.stop_gradient(matmul(q.T, matrix)))
    inside = matmul(q.T, change)
    turn = divide(sandwich(axes, inside - inside.T), values + values[:, None])
    outside = matmul(change - matmul(q, inside), matmul(divide(axes, values), axes.T))
    return matmul(q, sandwich(axes.T, turn)) + outside


def alternating_signs(contacts: Float[Array, "sites sites"], unpaired: PerSite) -> PerSite:
    """Signs that differ between magnetic neighbours: a largest cut, by its spectral relaxation."""
    bonds = unpaired[:, None] * contacts * unpaired
    scales = divide(1, sqrt(bonds.sum(1)))
    return jnp.sign(jnp.linalg.eigh(scales[:, None] * bonds * scales)[1][:, 0])


def random_fragment(
    key: PRNGKeyArray, contacts: Float[Array, "sites sites"], unpaired: PerSite
) -> Array:
    """A mask of a random magnetic site and, half of the time, some of its nearest neighbours."""
    first, second = jax.random.split(key)
    centre = jax.random.categorical(first, jnp.log(unpaired))
    closeness = (contacts[centre] * unpaired).at[centre].set(jnp.inf)
    most = jnp.sum(unpaired > jnp.max(unpaired) / 10) // 2
    neighbours = jax.random.randint(second, (), -most, most)  # below zero means none
    return jnp.argsort(jnp.argsort(-closeness)) <= jnp.maximum(neighbours, 0)
