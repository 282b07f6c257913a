"""The one solver loop, its options, and what goes on around it."""

from .compiling import is_staged, is_transformed, solver_jit
from .iterate import Run, iterate_on_host
from .options import Options, SolveOptions, with_solve_options
from .programs import use_disk_cache
from .progress import Progress, show
from .solve import AbstractSolve, Loop, full_precision, refuse_path
from .stretches import Bookmarks, Mark, Pace, in_stretches
