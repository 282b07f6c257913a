"""The default solver: a trust region on a second-order model, then a check of stability."""

from .solver import Auto

__all__ = ["Auto"]
