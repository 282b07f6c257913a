"""A preconditioner for long cells and for vacuum: the Hartree Hessian of the actual density.

The model is M = A + 4 φ v φ. A is diagonal in reciprocal space: the kinetic response of the
uniform gas, with the short-wave part of its Hartree term. v is the long-wave part of the Coulomb
kernel. With B = 1/A and ψ = √B * φ, Woodbury's identity gives

    M⁻¹ ≈ √B [1 - 4ψ (v⁻¹ + 4ψ²)⁻¹ ψ] √B.

The one approximation is that a long wave passes through √B. Its error falls as q² while the
Hartree term grows as 1/q², so the condition number does not grow with the cell. The inverse in
the middle is a screened Poisson solve on a coarse grid. M⁻¹ is symmetric positive definite.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from ...core.algebra import tree
from ...core.scalars import Flag, Real, Scalar
from ...planewave.grid import Field, Kernel
from ...planewave.grid.screening import Screening
from ...planewave.lindhard import inverse_response
from ..functional import Problem
from ..kinetic import AbstractKinetic
from ..sphere import Point
from ..thermal import Thermal
from .base import AbstractPreconditioner, AbstractReciprocal, Inverse, convolution, uniform_hartree

_COARSENING = 7  # at the default cutoff, waves below the Fermi wavevector of a metal are screened
_DRIFT = 0.5  # the condition number that a stale φ may add


class Response(AbstractReciprocal):
    """L0+J0, with the response of the problem's own kinetic functional in place of Lindhard's."""

    def kinetic(self, problem: Problem) -> Kernel:
        term, rho = problem.terms["kinetic"], problem.mean_density
        response = term.response if isinstance(term, AbstractKinetic) else inverse_response
        thermal = problem.terms.get("thermal")
        thermal_response = thermal.response(rho) if isinstance(thermal, Thermal) else 0
        return 4 * rho * (response(problem.grid.q, rho) + thermal_response)

    def diagonal(self, problem: Problem) -> Kernel:
        return self.kinetic(problem) + uniform_hartree(problem)


class _Snapshot(eqx.Module):
    """The φ that the model was last built for."""

    phi: Field
    psi: Field
    states: Field  # 4ψ² on the coarse grid
    uniform: Flag


class _Prepared(eqx.Module):
    plain: Kernel
    root: Kernel  # √B
    screening: Screening
    snapshot: _Snapshot


class Screened(AbstractPreconditioner):
    """M = L0 + 4 φ v φ. It takes six FFTs and a coarse solve.

    While φ is so close to uniform that it makes no difference, this is `Response`, which takes
    two. The model is rebuilt, for three more, only when φ has moved enough to matter.
    """

    def prepare(self, problem: Problem) -> _Prepared:
        grid, rho, plain = problem.grid, problem.mean_density, Response()
        screening = Screening(grid, _COARSENING)
        short_waves = uniform_hartree(problem) * (1 - screening.share)
        root = jax.lax.rsqrt(plain.kinetic(problem) + short_waves)
        phi = problem.uniform
        states = jnp.full(screening.coarse.shape, 4 * rho * root[0, 0, 0] ** 2)
        # With spin, the plain form would wrongly make magnetisation waves as stiff as charge.
        snapshot = _Snapshot(phi, root[0, 0, 0] * phi, states, jnp.array(phi.ndim == 3))
        return _Prepared(plain.prepare(problem), root, screening, snapshot)

    def update(self, problem: Problem, point: Point, prepared: _Prepared) -> tuple[_Prepared, Real]:
        screening, old = prepared.screening, prepared.snapshot

        def rebuild() -> _Snapshot:
            psi = problem.grid.convolve(prepared.root, point.phi)
            states = screening.restrict(4 * _sum_spins(psi * psi))
            return _Snapshot(point.phi, psi, states, jnp.array(False))

        drift: Scalar = jnp.sum((point.phi - old.phi) ** 2) / tree.dot(old.phi, old.phi)
        stale = screening.stiffness(old.states) * drift > _DRIFT
        cost = stale * jnp.asarray(2 * problem.electrons.size + 1 + screening.fraction, drift.dtype)
        return tree.replace(prepared, snapshot=jax.lax.cond(stale, rebuild, lambda: old)), cost

    def at(self, problem: Problem, point: Point, prepared: _Prepared) -> tuple[Inverse, Real]:
        snapshot, smooth = prepared.snapshot, convolution(problem, prepared.root)

        def plain(vector: Field) -> tuple[Field, Real]:
            result, ffts = convolution(problem, prepared.plain)(vector)
            return result, jnp.asarray(ffts, vector.dtype)

        def screened(vector: Field) -> tuple[Field, Real]:
            x, before = smooth(vector)
            u, middle = prepared.screening.solve(snapshot.states, _sum_spins(snapshot.psi * x))
            result, after = smooth(x - 4 * snapshot.psi * u)
            return result, before + middle + after

        return lambda vector: jax.lax.cond(snapshot.uniform, plain, screened, vector), 0.0


def _sum_spins(field: Field) -> Field:
    return field if field.ndim == 3 else field[0] + field[1]
