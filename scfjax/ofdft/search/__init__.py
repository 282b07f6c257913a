"""The line search, along a great circle of the sphere ∫φ² = N.

base.py        What a search is told of a trial, and what it answers
arc.py         The great circle
wolfe.py       Wolfe's conditions, and how an angle that meets them is found
optimistix.py  The searches of optimistix. It is imported late, so that a script with `Auto` is
               spared the import of that package
"""

from typing import TYPE_CHECKING, Any, TypeAlias

from .base import AbstractSearch, Trial

if TYPE_CHECKING:
    import optimistix as optx

Search: TypeAlias = "optx.AbstractSearch | AbstractSearch"


def make_wolfe(**settings: Any) -> Search:
    from .optimistix import Wolfe

    return Wolfe(**settings)


def search_on_arc(search: Search) -> AbstractSearch:
    """A minimiser's `search`, in terms of angles."""
    if isinstance(search, AbstractSearch):
        return search
    from .optimistix import OptimistixOnArc, Wolfe

    return search.on_arc() if type(search) is Wolfe else OptimistixOnArc(search)
