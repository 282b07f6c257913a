"""The one solver loop, its options, and what goes on around it."""

from .compiling import solver_jit
from .iterate import Run, check_options, iterate
from .progress import Progress, show
