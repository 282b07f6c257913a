"""The one solver loop, its options, and what goes on around it."""

from .compiling import is_staged, is_transformed, solver_jit
from .interrupt import StopFlag, blank_flag, interruptible, lending
from .iterate import Run, iterate
from .options import Options, SolveOptions, with_solve_options
from .programs import keeping_programs
from .progress import Progress, show
