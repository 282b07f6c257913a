"""The default mixer: a damped multisecant method that finds its own mixing parameter."""

from .mixer import Auto

__all__ = ["Auto"]
