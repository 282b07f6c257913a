"""The nonlocal term of the pseudopotentials, V = Σ_ij |β_i> D_ij <β_j|.

<k + G|β> = Ω^(-1/2) β(|k + G|) Y_lm(k + G) exp(-i(k + G)·R), without the factor (-i)^l, which
cancels. The projectors run by species, atom, channel, radial function and m.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...core.algebra import matmul
from ...planewave import System
from ...planewave.pseudopotentials.norm_conserving import channels_of, with_projectors
from ..basis.orbitals import Orbitals, combine, overlaps, split
from ..basis.plane_waves import Basis
from .harmonics import solid_harmonics


class Projectors(eqx.Module):
    """β at one k-point or at each, and D."""

    functions: Float[Array, "*k projectors 2 waves"]
    strengths: Float[Array, "projectors projectors"]

    @classmethod
    def of(cls, system: System, basis: Basis) -> "Projectors | None":
        if not with_projectors(system.pseudopotentials):
            return None
        loop = basis.loop(1, num_projectors(system), system.dtype)
        return cls(loop.over_k(lambda point: _functions(system, point), basis), _strengths(system))

    def __call__(self, orbitals: Orbitals) -> Orbitals:
        return combine(self.functions, self.apply_strengths(overlaps(self.functions, orbitals)))

    def apply_strengths(self, projections: Complex[Array, "projectors bands"]) -> Array:
        """D times them."""
        if not jnp.iscomplexobj(projections):
            return matmul(self.strengths, projections)
        parts = (matmul(self.strengths, part) for part in (projections.real, projections.imag))
        return jax.lax.complex(*parts)


def num_projectors(system: System) -> int:
    return sum(
        len(sites.atoms) * len(channel.strengths) * (2 * channel.angular_momentum + 1)
        for name, sites in system.sites.items()
        for channel in channels_of(system.pseudopotentials[name])
    )


def phases(system: System, point: Basis) -> Complex[Array, "atoms waves"]:
    """exp(-i(k + G)·R), and zero for the padding."""
    angles = matmul(jnp.asarray(system.positions), point.vectors(system.grid).T)
    return jax.lax.complex(jnp.cos(angles) * point.present, -jnp.sin(angles) * point.present)


def _functions(system: System, point: Basis) -> Orbitals:
    vectors, shifts, blocks = point.vectors(system.grid), phases(system, point), []
    for name in with_projectors(system.pseudopotentials):
        channels = channels_of(system.pseudopotentials[name])
        harmonics = solid_harmonics(max(c.angular_momentum for c in channels), vectors)
        shapes = [
            radial * harmonics[channel.angular_momentum]
            for channel in channels
            for radial in channel.form_factors(jnp.sum(vectors**2, -1))
        ]
        sites = system.sites[name]
        own = split(shifts[sites.atoms]) * sites.present[:, None, None]
        atoms = jnp.concatenate(shapes)[:, None] * own[:, None]
        blocks.append(atoms.reshape(-1, 2, len(vectors)))
    return jnp.concatenate(blocks) / jnp.sqrt(system.grid.volume)


def _strengths(system: System) -> Array:
    def one(name: str) -> Array:
        blocks = [
            jnp.kron(channel.strengths, identity(2 * channel.angular_momentum + 1))
            for channel in channels_of(system.pseudopotentials[name])
        ]
        return jnp.kron(
            identity(len(system.sites[name].atoms)), jax.scipy.linalg.block_diag(*blocks)
        )

    def identity(size: int) -> Array:
        return jnp.eye(size, dtype=system.dtype)

    return jax.scipy.linalg.block_diag(*map(one, with_projectors(system.pseudopotentials)))
