"""How a solve can end. All solver families share these codes."""

from typing import Any

import equinox as eqx
import jax
import numpy as np


class RESULTS(eqx.Enumeration):
    """Compare with `==`; `RESULTS[code]` is the message."""

    # Checkpoints store a code by its place in this list, so a new one goes last.
    converged = "Converged."
    running = "The solver has not finished."
    max_steps_reached = (
        "The solver used all its steps without converging. Raise `max_steps`, or look at "
        "`history` for a plateau or an oscillation."
    )
    stalled = (
        "The solver stopped making progress above the tolerance. The problem may have no "
        "solution, or be noisier than `tol` allows: loosen `tol`, or try another start."
    )
    diverged = (
        "The iterates ran away. The problem may have no solution; if it has one, start closer "
        "to it or take smaller steps."
    )
    nonfinite = (
        "An evaluation gave NaN or infinity and the solver could not step around it. Check the "
        "function at the starting point, or take smaller steps."
    )
    precision_limit = (
        "`tol` is below what the floating-point type can resolve. Loosen it, or, in float32, "
        'call jax.config.update("jax_enable_x64", True) at start-up and pass float64 input.'
    )
    invalid_problem = (
        "The problem is not valid: it has non-finite input, overlapping atoms, a singular cell "
        "or overlap, or a geometry too far from the one its grid was made for. Build it outside "
        "jit and vmap to have the cause named."
    )
    collapsed = (
        "The density collapsed: the kinetic functional is unbounded below here, as WGC99 often is "
        "far from a perfect metal, so there is no energy to report. For a liquid or a disordered "
        "metal use ofdft.StabilisedWT(), for a covalent solid RevHC(), and for a hard potential "
        "LKT(). For a cell with vacuum use RevHC(), or WGC99(reference_density=<the bulk's mean "
        "density>, vacuum_damping=True)."
    )
    needs_reference_density = (
        "The cell has vacuum, so its mean density is no reference for the kinetic functional, and "
        "the energy would be wrong. Set `reference_density` to the bulk's valence electrons per "
        "bohr³ (0.0272 for Al), and for WGC99 also `vacuum_damping=True`. Or use ofdft.RevHC() or "
        "LMGP(), which need none."
    )
    too_few_bands = (
        "The highest bands that were computed are occupied, so the density is wrong. Raise "
        "`num_bands`, or lower the temperature."
    )
    another_problem = (
        "The solve to `resume` is of another problem: this one does not give its stored energy, or "
        "has another start. Start afresh, or pass its `value` as `y0`."
    )


def result_code(result: RESULTS) -> Any:
    """Its place in the list."""
    return jax.tree.leaves(result)[0]


def result_names(codes: np.ndarray) -> np.ndarray:
    """The names of codes that are given by their places in the list."""
    return np.array(list(RESULTS._name_to_item))[codes]  # pyright: ignore[reportAttributeAccessIssue]


class ConvergenceError(RuntimeError):
    """A solve failed under `throw=True`. `solution` holds its best iterate and its history."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class CheckpointError(ValueError):
    """A stored state cannot be read, or does not fit the solve that it was given to."""


def first_result(*cases: tuple[Any, RESULTS], otherwise: RESULTS = RESULTS.running) -> RESULTS:
    """The code of the first `(condition, code)` whose condition holds."""
    for condition, code in reversed(cases):
        otherwise = RESULTS.where(condition, code, otherwise)
    return otherwise
