"""Models of the Hessian in φ. Every one works with every minimiser."""

from .base import AbstractPreconditioner, AbstractReciprocal
from .default import default_preconditioner
from .paper import NAMES, Identity, Iterative, Lindhard, ThomasFermi, VonWeizsacker, from_name
from .screened import Response, Screened

__all__ = [
    "NAMES",
    "AbstractPreconditioner",
    "AbstractReciprocal",
    "Identity",
    "Iterative",
    "Lindhard",
    "Response",
    "Screened",
    "ThomasFermi",
    "VonWeizsacker",
    "from_name",
]
