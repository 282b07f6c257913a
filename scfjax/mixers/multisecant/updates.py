"""The choice of V_i in the update of one group: V_iᵀ = M_i⁻¹ N_iᵀ (Eq. 33)."""

import abc
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, PyTree

from ...core.algebra import inverse_lengths, matmul
from ...core.scalars import Flag
from ..inverse_jacobian import InverseJacobian, Slots, TestVectors
from ..least_squares import solve_balanced, solve_least_squares
from .cholesky_qr import factor_gram

Duals: TypeAlias = Float[Array, "group tests"]  # V_iᵀ, in the coordinates of the test vectors


class Group(NamedTuple):
    """The pairs at `slots`, and G_i, the inverse Jacobian from the groups before them."""

    slots: Slots
    before: InverseJacobian
    is_first: Flag


class AbstractUpdate(eqx.Module):
    """`tests` are the vectors that N_i is made of, and `grams` the inner products that it needs."""

    solver: lx.AbstractLinearSolver
    tests: ClassVar[TestVectors]
    grams: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def duals(self, group: Group) -> Duals: ...

    def own_tests(self, pair: dict[str, PyTree]) -> dict[str, PyTree]:
        """What to store with a pair, besides Δx and Δf."""
        return {}


def _least_change_of_jacobian(group: Group) -> tuple[Array, Duals]:
    """M_i = ΔX_iᵀ G_i ΔF_i and N_iᵀ = ΔX_iᵀ G_i."""
    rows = group.before.left_product(group.slots)
    return matmul(rows, group.before.tested_changes(group.slots)), rows


def _least_change_of_inverse(solver: lx.AbstractLinearSolver, group: Group) -> Duals:
    """(ΔF_iᵀ ΔF_i)⁻¹ ΔF_iᵀ, through the triangular factor of ΔF_i."""
    gram = group.before.tested_changes(group.slots)[group.slots]
    scales = inverse_lengths(gram)[:, None]
    factored = factor_gram(scales * gram * scales.T, scales * group.before.pick(0, group.slots))
    return scales * solve_least_squares(solver, *factored)


class TypeOne(AbstractUpdate):
    """Change the Jacobian least (Table I)."""

    tests: ClassVar[TestVectors] = TestVectors("x")
    grams: ClassVar[tuple[str, ...]] = ("xf", "xx")

    def duals(self, group: Group) -> Duals:
        return solve_balanced(self.solver, *_least_change_of_jacobian(group))


class TypeTwo(AbstractUpdate):
    """Change its inverse least (Table I)."""

    tests: ClassVar[TestVectors] = TestVectors("f")
    grams: ClassVar[tuple[str, ...]] = ("ff",)

    def duals(self, group: Group) -> Duals:
        return _least_change_of_inverse(self.solver, group)


class Hybrid(AbstractUpdate):
    """Take the type that spoils the previous group's secant equations less (Eq. 40)."""

    starts_with_two: bool = eqx.field(static=True)
    tests: ClassVar[TestVectors] = TestVectors("fx")
    grams: ClassVar[tuple[str, ...]] = ("ff", "xf", "xx")

    def duals(self, group: Group) -> Duals:
        slots, secants = group.slots, group.before.secants
        matrix, rows = _least_change_of_jacobian(group)
        # Against as many of the previous group's latest pairs as this group has.
        present = secants.ring.in_use[slots]
        earlier = (slots - jnp.sum(present)) % secants.ring.size
        ff, xx = (secants.gram(name)[slots] for name in ("ff", "xx"))
        error_two = jnp.sum((ff[:, earlier] * present) ** 2) * jnp.sum(matrix**2)
        error_one = jnp.sum((xx[:, earlier] * present) ** 2) * jnp.sum(ff[:, slots] ** 2)
        two = jnp.where(group.is_first, self.starts_with_two, error_two < error_one)
        one = solve_balanced(self.solver, matrix, rows)
        return jnp.where(two, _least_change_of_inverse(self.solver, group), one)


class ColumnOne(TypeOne):
    """Change the Jacobian's column at the largest entry of each Δx (Martínez, 1984)."""

    tests: ClassVar[TestVectors] = TestVectors("u")
    grams: ClassVar[tuple[str, ...]] = ("uf", "ux")

    def own_tests(self, pair: dict[str, PyTree]) -> dict[str, PyTree]:
        return {"u": _largest_entry(pair["x"])}


class ColumnTwo(AbstractUpdate):
    """Change its inverse's column at the largest entry of each Δf (Martínez, 1992)."""

    tests: ClassVar[TestVectors] = TestVectors("u")
    grams: ClassVar[tuple[str, ...]] = ("uf",)

    def own_tests(self, pair: dict[str, PyTree]) -> dict[str, PyTree]:
        return {"u": _largest_entry(pair["f"])}

    def duals(self, group: Group) -> Duals:
        matrix = group.before.tested_changes(group.slots)[group.slots]
        return solve_balanced(self.solver, matrix, group.before.pick(0, group.slots))


UPDATES = {
    "I": TypeOne,
    "II": TypeTwo,
    "hybrid-I": lambda solver: Hybrid(solver, starts_with_two=False),
    "hybrid-II": lambda solver: Hybrid(solver, starts_with_two=True),
    "column-I": ColumnOne,
    "column-II": ColumnTwo,
}


def _largest_entry(vector: PyTree) -> PyTree:
    """The vector with all but its largest entry set to zero."""
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(vector))
    winner = jnp.argmax(jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in leaves]))

    def keep(i: int, leaf: Array) -> Array:
        position = jnp.arange(leaf.size).reshape(leaf.shape)
        return jnp.where((winner == i) & (position == jnp.argmax(jnp.abs(leaf))), jnp.sign(leaf), 0)

    return structure.unflatten([keep(i, x) if x.size else x for i, x in enumerate(leaves)])
