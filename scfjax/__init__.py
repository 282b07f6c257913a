"""Pure-functional JAX solvers that make electronic-structure calculations converge."""

from typing import TYPE_CHECKING

from .core.checks import MemoryLimitError
from .core.derivatives import Implicit, Unrolled, convergence_cost
from .core.ensembles import stack
from .core.lazy import on_first_use
from .core.loop import SolveOptions
from .core.outcome import RESULTS, ConvergenceError, Solution
from .core.scalars import number
from .core.storage import CheckpointError, load, save

if TYPE_CHECKING:
    from . import ksdft, mixers, ofdft, planewave, problems, suites, trust, xc
    from .mixers.fixed_point import fixed_point, root_find
    from .mixers.optimistix import Mixing
    from .mixers.stability import Eigenpair, rightmost_eigenvalue
    from .studies import Study, Tuned, study, tune
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            "": [
                "ksdft",
                "mixers",
                "ofdft",
                "planewave",
                "problems",
                "studies",
                "suites",
                "trust",
                "xc",
            ],
            "mixers.fixed_point": ["fixed_point", "root_find"],
            "mixers.optimistix": ["Mixing"],
            "mixers.stability": ["Eigenpair", "rightmost_eigenvalue"],
            "studies": ["Study", "Tuned", "study", "tune"],
        },
    )

__all__ = [
    "RESULTS",
    "CheckpointError",
    "ConvergenceError",
    "Eigenpair",
    "Implicit",
    "MemoryLimitError",
    "Mixing",
    "Solution",
    "SolveOptions",
    "Study",
    "Tuned",
    "Unrolled",
    "convergence_cost",
    "fixed_point",
    "ksdft",
    "load",
    "mixers",
    "number",
    "ofdft",
    "planewave",
    "problems",
    "rightmost_eigenvalue",
    "root_find",
    "save",
    "stack",
    "study",
    "suites",
    "trust",
    "tune",
    "xc",
]
