"""Mixers: the next input of a fixed-point iteration, from past inputs and residuals."""

from .auto import Auto
from .base import AbstractMixer, AbstractPreconditioner, Linear, MixerState
from .least_squares import RankRevealingQR, Tikhonov, TruncatedSVD
from .marks_luke import MSBB, MSGB
from .msr1 import MSR1
from .multisecant import Anderson, Broyden1, Broyden2, EirolaNevanlinna, Multisecant, PeriodicPulay
from .solve import Solution
from .squarem import SQUAREM
from .weighted import Johnson, VanderbiltLouie

__all__ = [
    "MSBB",
    "MSGB",
    "MSR1",
    "SQUAREM",
    "AbstractMixer",
    "AbstractPreconditioner",
    "Anderson",
    "Auto",
    "Broyden1",
    "Broyden2",
    "EirolaNevanlinna",
    "Johnson",
    "Linear",
    "MixerState",
    "Multisecant",
    "PeriodicPulay",
    "RankRevealingQR",
    "Solution",
    "Tikhonov",
    "TruncatedSVD",
    "VanderbiltLouie",
]
