"""A search for the lowest minimum: the `solver` makes `jumps`, and lists the `minima`."""

from .minima import Minimum
from .solver import ContinuedSearch, Search
