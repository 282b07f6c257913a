"""Kinetic energy functionals."""

from .base import AbstractKinetic
from .enhancement import Enhancement
from .fixed_exponents import Perrot, SmargiassiMadden
from .huang_carter import HC
from .local_kernels import LMGP, LWT
from .luo_karasiev_trickey import LKT
from .mi_genova_pavanello import MGP
from .pauli_gaussian import PauliGaussian
from .revised_huang_carter import RevHC
from .semilocal import TF, VW, TFvW
from .stabilised_wang_teter import StabilisedWT
from .wang_govind_carter import WGC99
from .wang_teter import WT
from .xu_wang_ma import XWM

__all__ = [
    "HC",
    "LKT",
    "LMGP",
    "LWT",
    "MGP",
    "TF",
    "VW",
    "WGC99",
    "WT",
    "XWM",
    "AbstractKinetic",
    "Enhancement",
    "PauliGaussian",
    "Perrot",
    "RevHC",
    "SmargiassiMadden",
    "StabilisedWT",
    "TFvW",
]
