"""γ for any group size: update the inverse Jacobian group by group (Eq. 31), and apply it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from ...core.algebra import matmul
from ...core.control import while_loop
from ...core.scalars import Count, Real
from ..inverse_jacobian import Coefficients, InverseJacobian
from ..secants import Gamma, Secants
from ..space import Space
from .updates import AbstractUpdate, Group


class GroupByGroup(eqx.Module):
    """Groups before the newest are final, so their part of G is carried from step to step."""

    update: AbstractUpdate
    beta: Real
    size: int = eqx.field(static=True)

    def empty(self, secants: Secants, dtype: Any) -> Coefficients:
        """No correction yet, so that G is G_1 = -β."""
        slots = secants.ring.size
        return jnp.zeros((slots, len(self.update.tests.names) * slots), dtype)

    def __call__(
        self,
        secants: Secants,
        space: Space,
        residual: PyTree,
        carried: Coefficients,
        absorbed: Count,
    ) -> tuple[Gamma, Coefficients, Count]:
        """γ, and what to carry on: G from the oldest groups, and how many of them that is."""
        ring, tests = secants.ring, self.update.tests

        def group(index: Count, coefficients: Coefficients) -> Group:
            age = ring.count - 1 - index * self.size - jnp.arange(self.size, dtype=jnp.int32)
            return Group(
                ring.slot(age), InverseJacobian(secants, tests, coefficients, self.beta), index == 0
            )

        def absorb(carry: tuple[Count, Coefficients]) -> tuple[Count, Coefficients]:
            final = group(*carry)
            return carry[0] + 1, final.before.updated_coefficients(
                final.slots, self.update.duals(final)
            )

        # Normally at most one group has become final. After the oldest is dropped, all are redone.
        newest = jnp.maximum(ring.count - 1, 0) // self.size
        start = absorbed, jnp.where(absorbed == 0, 0, carried)
        absorbed, carried = while_loop(
            lambda c: c[0] < newest, absorb, start, ring.size // self.size
        )

        # The newest group's update is applied to f alone, and not kept (Eq. 32).
        filling, tested = (
            group(newest, carried),
            tests.of_vector(secants, space, space.dual(residual)),
        )
        own = matmul(self.update.duals(filling), tested)
        rest = tested - matmul(filling.before.tested_changes(filling.slots), own)
        return matmul(carried, rest).at[filling.slots].add(own), carried, absorbed
