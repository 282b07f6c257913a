"""Kohn-Sham builds in steps: JAX samples the density, libxc takes the points, and JAX assembles F.

Python joins the steps, so no program calls back to it, and JAX can keep each one on disk.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pyscf import dft

from .... import trust
from ....core.algebra import tree
from ....core.loop import solver_jit
from ....core.scalars import Scalar
from ....trust.energies import Matrices, occupancy
from .libxc import Semilocal, derivatives_on_host

OnGrid = Float[Array, "spins variables points"]
"""As many of ρ, the three components of ∇ρ, and τ as the functional needs; or slopes by them."""


def with_stepwise_builds(problem: trust.Problem) -> trust.Problem:
    """For a solve that nothing traces. It is the same problem unless libxc is called from JAX."""
    energy = problem.energy
    if not (isinstance(energy, trust.MeanField) and isinstance(energy.functional, Semilocal)):
        return problem
    return tree.replace(problem, energy=_StepwiseKohnSham(energy, energy.functional))


@dataclasses.dataclass(eq=False)
class _Kernel:
    """f_xc at one D. A stability analysis asks for all its responses there."""

    density: Any = None
    values: Any = None


class _StepwiseKohnSham(trust.AbstractEnergy):
    whole: trust.MeanField
    functional: Semilocal
    kernel: _Kernel = eqx.field(default_factory=_Kernel, static=True)

    @property
    def core(self) -> np.ndarray:
        return np.asarray(self.whole.core)

    def loops_in_python(self, *inputs: Any) -> bool:
        return True

    def evaluate(self, density: Any) -> Any:
        per_volume, potential = self._derivatives(density, 1)
        energy, fock = self._assemble(density, per_volume, potential)
        one_electron = occupancy(density) * np.sum(self.core * np.asarray(density))
        return energy + one_electron + self.whole.constant, fock + self.core

    def response(self, density: Any, change: Any) -> Any:
        if not np.array_equal(density, self.kernel.density):
            self.kernel.values = self._derivatives(density, 2)[2]
            self.kernel.density = np.array(density)
        moved = self._sample(change)
        potential = np.einsum("abp,bp->ap", self.kernel.values, moved.reshape(-1, moved.shape[-1]))
        return self._assemble(change, np.zeros(moved.shape[-1]), potential)[1]

    def _derivatives(self, density: Matrices, order: int) -> list[np.ndarray]:
        code = self.functional.name, self.functional.omega
        return derivatives_on_host(code, order, self._sample(density))

    def _sample(self, density: Matrices) -> np.ndarray:
        kind = dft.libxc.xc_type(self.functional.name)
        return np.asarray(_sample(self.whole.quadrature, kind, density))

    def _assemble(self, density: Matrices, per_volume: np.ndarray, potential: np.ndarray) -> Any:
        whole, kind = self.whole, dft.libxc.xc_type(self.functional.name)
        built = _assemble(whole.terms, whole.quadrature, kind, density, per_volume, potential)
        return tuple(map(np.asarray, built))


@solver_jit
def _sample(quadrature: Any, kind: str, density: Matrices) -> OnGrid:
    """A single spin stands for both."""
    rho, gradient, tau = quadrature.sample((density + density.mT) / 2)
    parts = [rho] if kind == "LDA" else [rho, gradient, tau] if kind == "MGGA" else [rho, gradient]
    by_spin = [part.reshape(len(rho), -1, rho.shape[-1]) for part in parts]
    return occupancy(density) * jnp.concatenate(by_spin, axis=1)


@solver_jit
def _assemble(
    terms: tuple[trust.AbstractEnergy, ...],
    quadrature: Any,
    kind: str,
    density: Matrices,
    per_volume: Any,
    potential: Any,
) -> tuple[Scalar, Matrices]:
    """E and F without the core. The terms of F are linear, so for a change this gives δF."""
    energy, fock = map(tree.total, zip(*(term.evaluate(density) for term in terms), strict=True))
    weights = quadrature.weights.ravel()
    sample, pull_back = jax.vjp(lambda d: _sample(quadrature, kind, d), density)
    (gradient,) = pull_back(weights * potential.reshape(sample.shape))
    return energy + jnp.sum(weights * per_volume), fock + gradient / occupancy(density)
