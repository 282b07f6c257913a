"""SciPy's and jaxopt's fixed-point solvers behind one call, for real arrays.

Each function takes the residual, the start, a history, the tolerance and the limit of evaluations.
It returns `solve(beta)`, which gives the last point and the number of evaluations.
"""

import functools
import warnings

import jax
import numpy as np
import scipy.optimize

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import jaxopt


def jaxopt_anderson(residual, y0, history, tol, limit):
    @jax.jit
    def solve(beta):
        # The default ridge is absolute, so it swamps small residuals and stalls the solve.
        solver = jaxopt.AndersonAcceleration(
            lambda y: y + beta * residual(y), history, tol=tol * beta, maxiter=limit, ridge=0
        )
        y, state = solver.run(y0)
        return y, state.num_fun_eval

    return solve


def _with_scipy(method, history_name, residual, y0, history, tol, limit):
    compiled = jax.jit(lambda y: residual(y))
    options = {"f_tol": tol, "tol_norm": np.linalg.norm, "maxiter": limit, "line_search": None}

    def solve(beta):
        calls = []

        def counted(y):
            calls.append(None)
            return np.asarray(compiled(y))

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                y = method(
                    counted, np.asarray(y0), alpha=beta, **options, **{history_name: history}
                )
        except (scipy.optimize.NoConvergence, ValueError, ArithmeticError):
            y = np.nan * y0
        return y, len(calls)

    return solve


PEERS = {
    "jaxopt Anderson": jaxopt_anderson,
    "SciPy anderson": functools.partial(_with_scipy, scipy.optimize.anderson, "M"),
    "SciPy broyden1": functools.partial(_with_scipy, scipy.optimize.broyden1, "max_rank"),
    "SciPy broyden2": functools.partial(_with_scipy, scipy.optimize.broyden2, "max_rank"),
}
