"""The two ways to differentiate a solve."""

from typing import TypeVar

import equinox as eqx
from jaxtyping import PyTree

from ..algebra import epsilon, tree
from ..checks import require_count, require_range
from ..types import Real, number

T = TypeVar("T")


class AbstractAdjoint(eqx.Module):
    """A way to differentiate a solve."""

    def guard(self, inputs: T) -> T:
        """The inputs as the loop should see them."""
        return inputs


class Implicit(AbstractAdjoint):
    """Differentiate the solution by the implicit function theorem, without forming a matrix.

    This gives d(solution)/d(problem), to any order and in both modes. The solution does not
    depend on the solver or the start, so their derivatives, and the history's, are zero.

    Attributes:
        rtol: Relative tolerance of the linear solve. Default: 1e-9, or 1e-4 in float32.
        max_steps: Limit on the linear solve's matrix-vector products.
    """

    rtol: Real | None = number(None)
    max_steps: int = eqx.field(default=2000, static=True)

    def __check_init__(self) -> None:
        require_range("rtol", self.rtol, 0, 1)
        require_count("max_steps", self.max_steps)

    def guard(self, inputs: T) -> T:
        return tree.stop_gradient(inputs)

    def tolerance(self, like: PyTree) -> Real:
        if self.rtol is not None:
            return self.rtol
        return 1e-9 if epsilon(like) < 1e-10 else 1e-4


class Unrolled(AbstractAdjoint):
    """Differentiate through the steps, for d(progress)/d(hyperparameter).

    Reverse mode stores about 2 sqrt(max_steps) states, and recomputes the rest.
    """
