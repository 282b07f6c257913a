"""The two ways to differentiate a solve."""

from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
from jaxtyping import PyTree

from ..algebra import epsilon, tree
from ..checks import require_count, require_instance, require_range
from ..scalars import Real, number

if TYPE_CHECKING:
    import lineax as lx

T = TypeVar("T")


class AbstractAdjoint(eqx.Module):
    """A way to differentiate a solve."""

    def guard(self, inputs: T) -> T:
        """The inputs as the loop should see them."""
        return inputs


class Implicit(AbstractAdjoint):
    """Differentiate the solution by the implicit function theorem, without forming a matrix.

    This gives d(solution)/d(problem), to any order and in both modes. An isolated solution
    does not depend on the solver or the start, so those derivatives are zero. If a map has a
    continuum of fixed points, the derivative is that of the one returned. The `history`, the
    `state` and the `residual_norm` have none: they need `Unrolled`.

    Attributes:
        rtol: Relative tolerance of the linear solve. Default: 1e-9, or 1e-4 in float32.
        max_steps: Limit on the linear solve's matrix-vector products.
        linear_solver: A Lineax solver to use in place of the built-in one. Its answer is checked.
    """

    rtol: Real | None = number(None)
    max_steps: int = eqx.field(default=2000, static=True)
    linear_solver: "lx.AbstractLinearSolver | None" = None

    def __check_init__(self) -> None:
        require_range("rtol", self.rtol, 0, 1)
        require_count("max_steps", self.max_steps)
        if self.linear_solver is not None:
            import lineax as lx

            kind = lx.AbstractLinearSolver
            require_instance("linear_solver", self.linear_solver, kind, "lineax.GMRES(1e-9, 1e-9)")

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
