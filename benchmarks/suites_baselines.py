"""The stored baselines of `scfjax.suites`, and their tables in the manual.

python benchmarks/suites_baselines.py SUITE [LABEL ...]

It renews those that are named, such as `solids "Auto()"`, or else all of the suite's.
"""

import contextlib
import functools
import sys
import warnings
from importlib import metadata

import jax
import numpy as np
import scipy.optimize
import suites_espresso
from common import publish
from suites_references import write_data
from trust_peer import counting

from scfjax import suites
from scfjax.core.checks import require_choice
from scfjax.suites.scores import Outcome
from scfjax.suites.suite import read_data
from tests.suites.baselines import OURS


def quietly(method, residual, y0):
    with warnings.catch_warnings(action="ignore"):
        return method(residual, y0, f_tol=0)


def jaxopt_anderson(residual, y0):
    """Without its default ridge, which is absolute, and so stalls it at small residuals."""
    from peers import jaxopt

    def on_host(y):
        with contextlib.suppress(BaseException):  # The suite's stop cannot pass through XLA.
            return y + residual(np.asarray(y))
        return y

    def fn(y):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct(y.shape, y.dtype), y)

    solver = jaxopt.AndersonAcceleration(fn, tol=1e-300, maxiter=1000, ridge=0)
    return jax.block_until_ready(solver.run(y0).params)


def espresso(case, **electrons):
    from scfjax.suites.solids import ENERGY_TOL, LIMIT

    run = suites_espresso.run(case.entry, ENERGY_TOL, LIMIT, **electrons)
    return Outcome.of(case, run.converged, run.energy, run.iterations)


def pyscf(case, newton):
    """DIIS, or Newton's method restarted along each instability. Each J/K build counts."""
    from scfjax.interop.pyscf.descriptions import build_mean_field
    from scfjax.suites.molecules import LIMIT, TOL

    mf = build_mean_field(case.entry).set(conv_tol_grad=TOL, max_cycle=LIMIT)
    calls = counting(mf, LIMIT)
    try:
        if newton:
            mf = mf.newton()
        mf.kernel()
        while newton and not (found := mf.stability(return_status=True))[2]:
            mf.kernel(found[0], mf.mo_occ)
    except (TimeoutError, np.linalg.LinAlgError):
        return Outcome("failed", len(calls))
    return Outcome.of(case, mf.converged, mf.e_tot, len(calls))


def profess(case):
    """Its run gave the reference, so it has a count only there."""
    return Outcome("right", case.entry["profess_ffts"]) if "profess_ffts" in case.entry else None


def version(name):
    return f"{name} {metadata.version(name)}"


SCIPY = scipy.optimize.anderson, scipy.optimize.broyden1, scipy.optimize.newton_krylov
ON_MAPS = {f"SciPy {x.__name__}": (functools.partial(quietly, x), version("SciPy")) for x in SCIPY}
ON_MAPS["jaxopt Anderson"] = jaxopt_anderson, version("jaxopt")
# Each gives the outcome for a case.
CODES = {
    "solids": {
        "pw.x": (espresso, "Quantum ESPRESSO 6.7"),
        "pw.x, local-TF": (
            functools.partial(espresso, mixing_mode="local-TF"),
            "Quantum ESPRESSO 6.7",
        ),
    },
    "molecules": {
        "PySCF DIIS": (functools.partial(pyscf, newton=False), version("PySCF")),
        "PySCF Newton": (functools.partial(pyscf, newton=True), version("PySCF")),
    },
    "orbital_free": {"PROFESS": (profess, "PROFESS 3.0")},
}


def measure(suite, label):
    """The outcomes by case, and the code that gave them."""
    if label in CODES.get(suite, {}):
        run, code = CODES[suite][label]
        outcomes = {name: run(case) for name, case in suites.load(suite).cases.items()}
        return {name: outcome for name, outcome in outcomes.items() if outcome}, code
    ours = f"{version('scfjax')}, {version('JAX')}"
    solver, code = (OURS[suite][label], ours) if label in OURS[suite] else ON_MAPS[label]
    return suites.score({"new": solver}, suite).outcomes["new"], code


suite, *labels = sys.argv[1:]
require_choice("SUITE", suite, OURS)
known = [*OURS[suite], *CODES.get(suite, ON_MAPS)]
for label in labels or known:
    require_choice("LABEL", label, known)
    outcomes, code = measure(suite, label)
    print(label, {name: tuple(outcome) for name, outcome in outcomes.items()}, flush=True)
    stored = read_data(f"{suite}_baselines") | {label: {"code": code, "cases": outcomes}}
    write_data(f"{suite}_baselines", stored)
    jax.clear_caches()
header, *rows = suites.score({}, suite).summary()
publish(suite, header, rows)
