"""Derivatives through the steps of a solve, and the cases in which they would be wrong."""

from typing import TypeVar

from ...core.algebra import matmul, tree
from ...core.derivatives import AbstractAdjoint, Unrolled
from ...core.scalars import is_traced
from ..orbitals import Frame, Orbitals, Point
from ..orbitals.canonical import splitting_within_shells
from ..orbitals.derivative_order import derivative_order, up_to_order
from .outputs import Outputs, describe_smoothly

T = TypeVar("T")

_FIRST_ONLY = "Unrolled, trust.minimise has first derivatives only. Use Implicit for higher ones."


def describe_unrolled(frame: Frame, canonical: Orbitals, point: Point) -> Outputs:
    """With the derivatives that the point's own orbitals and F have."""
    within_shells = tree.stop_gradient(matmul(point.orbitals.mT, canonical))
    shifts = splitting_within_shells(frame, canonical, point.fock, derivative_order(point.fock))
    orbitals = matmul(point.orbitals, within_shells)
    levels = frame.levels(canonical, point.fock) + shifts
    return describe_smoothly(frame, orbitals, point.density, point.fock, shifts, levels)


def refuse_higher_derivatives(solution: T, adjoint: AbstractAdjoint) -> T:
    """The rules for a step's eigenvectors and for its model hold to first order."""
    is_unrolled = isinstance(adjoint, Unrolled) and is_traced(solution)
    return up_to_order(1, solution, solution, _FIRST_ONLY) if is_unrolled else solution
