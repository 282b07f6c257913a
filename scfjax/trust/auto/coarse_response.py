"""A learned model of the response of F, for the directions in which no build has measured it.

Coulomb's and semilocal terms act on a fit of the density by a few functions on each atom. Exact
exchange acts between the charges of Löwdin's functions, as in Grimme's (2013) simplified theory of
excitations. One use costs about ten products of two matrices, and no integral with four indices.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import matmul
from ...core.scalars import Real, number
from ..energies import CoarseIntegrals, Matrices
from ..energies.hartree_fock import pack_density, pair_indices
from ..orbitals import Frame, Sites, expand, sandwich
from ..problem import Problem

Response: TypeAlias = Callable[[Matrices], Matrices]
"""From a change of D to that of ∇E, in the frame's basis."""

_LEAST_SPREAD = 1e-4  # bohr²; padding has none


class CoarseResponse(eqx.Module):
    """The numbers of that model, which `training/molecules.py` has trained.

    Attributes:
        coulomb: The weight of the fitted Coulomb repulsion.
        fitted_exchange: The share of that within one spin which exact exchange cancels.
        charge_contact: The weight of the semilocal terms for a change of the charge.
        spin_contact: That for a change of the spin.
        exact_contact: What exact exchange adds to both.
        near_exchange: The weight of exact exchange between charges that are narrow.
        near_spread: Their spread, over that of the functions.
        far_exchange: The weight of that between wide charges.
        far_spread: Their spread.
    """

    _: dataclasses.KW_ONLY
    coulomb: Real = number(0.946, low=0, closed=True)
    fitted_exchange: Real = number(0.029, low=0, closed=True)
    charge_contact: Real = number(0.499, low=0, closed=True)
    spin_contact: Real = number(0.528, low=0, closed=True)
    exact_contact: Real = number(0.73, low=0, closed=True)
    near_exchange: Real = number(0.137, low=0, closed=True)
    near_spread: Real = number(0.045, low=0)
    far_exchange: Real = number(1.16, low=0, closed=True)
    far_spread: Real = number(2.196, low=0)

    def bind(self, integrals: CoarseIntegrals, frame: Frame, sites: Sites) -> Response:
        """The response of one molecule."""
        exchange = self._exchange_kernel(integrals)

        def response(change: Matrices) -> Matrices:
            packed = pack_density(frame.ao_density(change))
            potential = self._fitted_potential(integrals, matmul(packed, integrals.moments.T))
            fitted = matmul(potential, integrals.moments)[:, pair_indices(len(frame.basis))]
            exchanged = sandwich(sites.functions, exchange * expand(sites.functions, change))
            return frame.occupancy * (sandwich(frame.basis, fitted) - exchanged)

        return response

    def predict(self, problem: Problem, change: Matrices) -> Matrices:
        """δF for a symmetric δD, both in the problem's basis and with a spin axis."""
        if problem.coarse is None:
            raise ValueError("This problem has no `coarse` integrals, and so no model of δF.")
        frame = problem.frame()
        response = self.bind(problem.coarse, frame, Sites.of(frame, jnp.asarray(problem.sites)))
        return sandwich(frame.dual.T, response(sandwich(frame.dual, change))) / frame.occupancy

    def _fitted_potential(
        self, integrals: CoarseIntegrals, moments: Float[Array, "spins auxiliary"]
    ) -> Float[Array, "spins auxiliary"]:
        exact, mean = integrals.exchange, moments.mean(0)
        repelled = self.coulomb * mean - exact * self.fitted_exchange * moments
        semilocal = self.charge_contact * mean + self.spin_contact * (moments - mean)
        touching = (1 - exact) * semilocal + exact * self.exact_contact * moments
        return 2 * (matmul(repelled, integrals.coulomb) - matmul(touching, integrals.contact))

    def _exchange_kernel(self, integrals: CoarseIntegrals) -> Float[Array, "basis basis"]:
        squares = jnp.sum((integrals.centres[:, None] - integrals.centres) ** 2, axis=-1)
        spreads = integrals.spreads[:, None] + integrals.spreads + _LEAST_SPREAD

        def between_charges(scale: Real) -> Array:
            distances = jnp.sqrt(squares + scale * spreads)
            added = integrals.long_range * jax.lax.erf(integrals.omega * distances)
            return (integrals.exchange + added) / distances

        near, far = between_charges(self.near_spread), between_charges(self.far_spread)
        return self.near_exchange * near + self.far_exchange * far
