"""The second stage: H = -∇²/2 + V(r) + Σ |β> D <β|, with a block for each spin and k-point."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...core.algebra import matmul, tree
from ...core.scalars import Scalar
from ...planewave.grid import Field
from ..basis.batches import Chosen, map_over_bands
from ..basis.orbitals import Orbitals, join, products
from ..basis.plane_waves import Basis, Transform
from .projectors import Projectors


class Hamiltonian(eqx.Module):
    """One block."""

    basis: Basis
    transform: Transform
    kinetic: Float[Array, " waves"]
    potential: Field
    projectors: Projectors | None

    def __call__(self, orbitals: Orbitals, chosen: Chosen | None = None) -> Orbitals:
        """Bands that are not `chosen` must be zero, and may be skipped."""
        images = self.kinetic * orbitals + self.local(self.potential, orbitals, chosen)
        return images if self.projectors is None else images + self.projectors(orbitals)

    def local(self, potential: Field, orbitals: Orbitals, chosen: Chosen | None = None) -> Orbitals:
        multiply = functools.partial(self.transform.apply_potential, potential)
        return map_over_bands(multiply, self.basis.shape, orbitals, chosen)

    def preconditioner(self, orbitals: Orbitals) -> Float[Array, "bands 1 waves"]:
        """For each band, a diagonal stand-in for (H - ε)⁻¹."""
        own = products(orbitals, self.kinetic * orbitals)[:, None, None]
        return self.basis.present / (1 + self.kinetic / (0.4 * own + 0.1))

    def matrix(self) -> Complex[Array, "waves waves"]:
        """The padding gets levels above all others."""
        basis, size = self.basis, self.potential.size
        spectrum = jnp.fft.fftn(self.potential).ravel() / size
        matrix = spectrum[basis.flat(basis.frequencies[:, None] - basis.frequencies)]
        matrix *= basis.present[:, None] & basis.present
        if self.projectors is not None:
            beta = join(self.projectors.functions)
            matrix += matmul(beta.T, self.projectors.apply_strengths(beta.conj()))
        top = 2 * jnp.max(self.kinetic) + jnp.max(jnp.sum(jnp.abs(matrix), axis=1))
        return matrix + jnp.diag(jnp.where(basis.present, self.kinetic, top))


class Hamiltonians(eqx.Module):
    """All the blocks."""

    basis: Basis
    kinetic: Float[Array, "k waves"]
    potential: Float[Array, "spins nx ny nz"]
    projectors: Projectors | None

    def map(
        self,
        function: Callable[..., tuple[Any, Any]],
        orbitals: Orbitals,
        *arrays: Array,
        change: "Hamiltonians | None" = None,
        extra: tuple[Any, Any] | None = None,
        zeros: Any = None,
    ) -> tuple[Any, Any]:
        """`function(h, bands, *entries)` for each block, with that of any `change` after `h`.

        `extra` is something by spin and something by k-point, whose entries come after those.
        It returns what is to be stacked, and what is to be added to its spin's entry of `zeros`.
        """
        operators = [self] if change is None else [self, change]

        def at_point(of_spin: Any, of_k: Any, *entries: Array) -> Any:
            (potentials, first), (point, terms, second) = of_spin, of_k
            transform, blocks = Transform(point), []
            for h, potential, (kinetic, beta) in zip(operators, potentials, terms, strict=True):
                projectors = h.projectors and Projectors(beta, h.projectors.strengths)
                blocks.append(Hamiltonian(point, transform, kinetic, potential, projectors))
            if extra is not None:
                blocks.append((first, second))
            return function(*blocks, *entries)

        terms = [(h.kinetic, h.projectors and h.projectors.functions) for h in operators]
        more = extra or (None, None)
        by_spin, by_k = ([h.potential for h in operators], more[0]), (self.basis, terms, more[1])
        projectors = sum(len(h.projectors.strengths) for h in operators if h.projectors is not None)
        return self.basis.loop(orbitals.shape[2], projectors, orbitals.dtype).over_spins_and_k(
            at_point, orbitals, *arrays, by_spin=by_spin, by_k=by_k, zeros=zeros
        )

    def apply_kinetic(self, orbitals: Orbitals) -> Orbitals:
        return self.kinetic[:, None, None] * orbitals

    def apply_projectors(self, orbitals: Orbitals) -> Orbitals:
        if self.projectors is None:
            return jnp.zeros_like(orbitals)
        by_k = jax.vmap(Projectors.__call__, (Projectors(0, None), 0))  # pyright: ignore[reportArgumentType]
        return jax.vmap(by_k, (None, 0))(self.projectors, orbitals)

    def expectation(self, orbitals: Orbitals, partners: Orbitals, charges: Field) -> Scalar:
        """Tr PH, for the density matrix P = Σ |χ><ψ| that puts these `charges` on the grid."""
        images = self.apply_kinetic(orbitals) + self.apply_projectors(orbitals)
        return jnp.sum(partners * images) + tree.dot(charges, self.potential)

    def apply_change(self, change: "Hamiltonians", orbitals: Orbitals) -> Orbitals:
        """δH ψ, where `change` holds the tangents of the terms."""

        def at_point(h: Hamiltonian, d_h: Hamiltonian, psi: Orbitals) -> Any:
            # Or reverse mode would keep every band's values on the grid.
            images = d_h.kinetic * psi + jax.checkpoint(Hamiltonian.local)(h, d_h.potential, psi)
            if h.projectors is not None:
                images += jax.jvp(lambda beta: beta(psi), (h.projectors,), (d_h.projectors,))[1]
            return images, None

        return self.map(at_point, orbitals, change=change)[0]
