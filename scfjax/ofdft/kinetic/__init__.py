"""Kinetic energy functionals. `ladder` and `kernel_equation` serve the nonlocal ones."""

from .base import AbstractKinetic
from .enhancement import Enhancement
from .huang_carter import HC, RevHC
from .local_kernels import LMGP, LWT
from .mi_genova_pavanello import MGP
from .pauli_factors import LKT, PauliGaussian
from .semilocal import TF, VW, TFvW
from .wang_govind_carter import WGC99
from .wang_teter import WT, Perrot, SmargiassiMadden, StabilisedWT
from .xu_wang_ma import XWM
