"""The 30 maps of `scfjax.problems`, for mixers and for any other code that finds a fixed point."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from .. import mixers, problems
from ..mixers.fixed_point import fixed_point
from . import answers
from .suite import Case, Suite

TOL = 1e-8
LIMIT = 1000
_SCIPY, _EXACT = f"SciPy {scipy.__version__}, NumPy {np.__version__}", "a closed form"


def flatten(y: Array) -> Array:
    """As one real vector."""
    return jnp.append(y.real, y.imag) if jnp.iscomplexobj(y) else y.ravel()


def unflatten(x: Any, like: Array) -> Any:
    """The reverse. Any further entries of x are padding."""
    n = like.size
    return (x[:n] + 1j * x[n : 2 * n] if jnp.iscomplexobj(like) else x[:n]).reshape(like.shape)


@dataclass(frozen=True, kw_only=True)
class MapCase(Case):
    """At the wanted y, and at no other fixed point, `measure(problem, y)` is `solve(problem)`."""

    name: str
    solve: Callable[[Any], Any]
    measure: Callable[[Any, Any], Any]

    def problem(self) -> problems.AbstractTestProblem:
        return getattr(problems, self.name)()

    @functools.cached_property
    def reference(self) -> Any:
        return self.solve(self.problem())

    def accepts(self, answer: Any) -> bool:
        problem = self.problem()
        with np.errstate(all="ignore"):  # A wrong state may be outside the measure's domain.
            found = self.measure(problem, unflatten(answer, problem.y0))
        return bool(np.all(np.abs(found - self.reference) <= self.tolerance))


def _case(
    name: str,
    solve: Callable[[Any], Any],
    measure: Callable[[Any, Any], Any] = lambda p, y: y,
    *,
    exact: bool = False,
    tolerance: float = 1e-5,
    source: str = "ours",
) -> tuple[str, MapCase]:
    kind = getattr(problems, name).__module__.rpartition(".")[2].replace("_", " ")
    labels = {"kind": kind, "source": source, "reference_from": _EXACT if exact else _SCIPY}
    judging = {"solve": solve, "measure": measure, "tolerance": tolerance}
    return name, MapCase(name=name, quick=name in _QUICK, **labels, **judging)


_QUICK = (
    *("Bratu", "Chandrasekhar", "CurieWeiss", "HubbardRing", "HardSpheres", "PoissonMixture"),
    *("Sinkhorn", "PowerMethod", "Lasso", "Riccati"),
)
_CASES = [
    _case("Bratu", answers.bratu, source="Fang and Saad (2009)"),
    _case(
        "Chandrasekhar",
        lambda p: 2 * (1 - np.sqrt(1 - p.albedo)) / p.albedo,
        lambda p, y: y.mean(),
        exact=True,
    ),
    _case("Noisy", lambda p: 1, exact=True),
    _case("CurieWeiss", answers.curie_weiss),
    _case("HubbardRing", answers.hubbard_ring, lambda p, y: y[0] - y[1]),
    _case("BCSGap", lambda p: 1 / np.sinh(1 / p.coupling), exact=True),
    _case("MaierSaupe", answers.maier_saupe, lambda p, y: p._order(y)),
    _case("SpinGlass", answers.spin_glass),
    _case("BetheLattice", answers.bethe_lattice, exact=True),
    _case(
        "GrossPitaevskii",
        answers.gross_pitaevskii,
        lambda p, y: answers.condensate_energy(p, np.abs(y) ** 0.5),
    ),
    # These two closed forms are for a continuum, so the tolerance is the error of the mesh.
    _case(
        "HardSpheres",
        lambda p: (1 + p.packing / 2) / (1 - p.packing) ** 2,
        lambda p, y: 1 + y[p.size // 8 - 1 : p.size // 8 + 1].mean(),
        exact=True,
        tolerance=0.03,
    ),
    _case("PoissonBoltzmann", answers.poisson_boltzmann, exact=True, tolerance=2e-3),
    _case(
        "PoissonMixture",
        answers.poisson_mixture,
        lambda p, y: np.sort(y[1:]),
        tolerance=1e-4,
        source="Hasselblad (1969)",
    ),
    _case("GaussianMixture", answers.gaussian_mixture, lambda p, y: np.sort(y[1]), tolerance=1e-3),
    _case("BradleyTerry", answers.bradley_terry, lambda p, y: answers.ranking_loss(p, np.log(y))),
    _case("GeometricMedian", answers.geometric_median, tolerance=1e-4),
    _case(
        "Sinkhorn", lambda p: p.marginals[0], answers.transported_law, exact=True, tolerance=1e-8
    ),
    _case("ChannelCapacity", answers.channel_capacity),
    _case("Extinction", answers.extinction, exact=True),
    _case("PowerMethod", answers.power_method, lambda p, y: np.outer(y, y)),
    _case("MarkovChain", answers.markov_chain),
    _case("LowRank", answers.low_rank, lambda p, y: answers.projector(y)),
    _case("AlternatingProjections", answers.alternating_projections),
    _case("DoubleWell", lambda p: 1, exact=True),
    _case("Lasso", answers.lasso),
    _case("BasisPursuit", lambda p: p.data[1], lambda p, y: p.estimate(y), exact=True),
    _case("TotalVariation", answers.total_variation, lambda p, y: p.estimate(y)),
    _case("ValueIteration", answers.value_iteration),
    _case("Riccati", answers.riccati),
    _case("MarketShares", lambda p: p.truth, exact=True),
]


def solve(problem: problems.AbstractTestProblem, mixer: mixers.AbstractMixer) -> mixers.Solution:
    return fixed_point(problem.fn, mixer, problem.y0, tol=TOL, max_steps=LIMIT, throw=False)


SUITE = Suite(
    cases=dict(_CASES),
    solve=solve,
    answer=lambda solution: flatten(solution.value),
    family=(mixers.AbstractMixer,),
    example="a mixer, such as `mixers.Auto()`, or a function of the residual and the start",
)
