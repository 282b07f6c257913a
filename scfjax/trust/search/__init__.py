"""A search over local minima, for the lowest."""

from .minima import Minimum
from .solver import Search

__all__ = ["Minimum", "Search"]
