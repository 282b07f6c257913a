"""H as a real matrix, which it is at Γ and about a centre of inversion.

A unitary U takes real vectors to plane-wave coefficients. Products of blocks then cost a quarter,
and two bands share an FFT as the real and the imaginary part of one.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ...core.algebra import matmul, tree
from ...planewave.grid import AXES, Field
from ..basis.batches import Chosen, map_over_bands
from ..basis.orbitals import Orbitals, join, split
from ..basis.plane_waves import Basis, Orbital
from .operator import Hamiltonian
from .projectors import Projectors

Waves = Complex[Array, "*batch waves"]
Centre = Float[Array, " 3"]  # in lattice coordinates


class AtGamma(eqx.Module):
    """A real ψ has c(-G) = c(G)*, so Re c + Im c holds all of it."""

    opposites: Int[Array, " waves"]

    def __init__(self, point: Basis) -> None:
        own, size = jnp.arange(len(point.present)), point.shape[0] * point.shape[1] * point.shape[2]
        places = jnp.where(point.present, point.flat(point.frequencies), size)
        table = jnp.zeros(size, own.dtype).at[places].set(own, mode="drop")
        self.opposites = jnp.where(point.present, table[point.flat(-point.frequencies)], own)

    def to_waves(self, x: Waves) -> Waves:
        return (0.5 + 0.5j) * x + (0.5 - 0.5j) * x[..., self.opposites]

    def from_waves(self, c: Waves) -> Waves:
        return (0.5 - 0.5j) * c + (0.5 + 0.5j) * c[..., self.opposites]


class AboutCentre(eqx.Module):
    """With the origin at the centre, every c is real."""

    phases: Orbital

    def __init__(self, point: Basis, centre: Centre) -> None:
        self.phases = split(_phases(point.coordinates, centre))

    def to_waves(self, x: Waves) -> Waves:
        return join(self.phases) * x

    def from_waves(self, c: Waves) -> Waves:
        return join(self.phases).conj() * c


class RealHamiltonian(eqx.Module):
    """U†HU, on bands that have one part where complex ones have two."""

    h: Hamiltonian
    form: AtGamma | AboutCentre
    projectors: Projectors | None

    def __init__(self, h: Hamiltonian, form: AtGamma | AboutCentre) -> None:
        self.h, self.form, self.projectors = tree.replace(h, projectors=None), form, None
        if h.projectors is not None:
            parts = split(form.from_waves(join(h.projectors.functions)))
            strengths = jnp.kron(h.projectors.strengths, jnp.eye(2, dtype=parts.dtype))
            self.projectors = Projectors(parts.reshape(-1, 1, parts.shape[-1]), strengths)

    def __call__(self, orbitals: Orbitals, chosen: Chosen | None = None) -> Orbitals:
        def apply_potential(pair: Orbital) -> Orbital:
            waves = split(self.form.to_waves(join(pair)))
            image = self.h.transform.apply_potential(self.h.potential, waves)
            return split(self.form.from_waves(join(image)))

        pairs = None if chosen is None else _in_pairs(chosen).any(1)
        local = map_over_bands(
            apply_potential, self.h.basis.shape, _in_pairs(orbitals[:, 0]), pairs
        )
        images = self.h.kinetic * orbitals + local.reshape(-1, *orbitals.shape[1:])[: len(orbitals)]
        return images if self.projectors is None else images + self.projectors(orbitals)

    def preconditioner(self, orbitals: Orbitals) -> Float[Array, "bands 1 waves"]:
        return self.h.preconditioner(orbitals)

    def real(self, orbitals: Orbitals) -> Orbitals:
        """Real bands stay as they are, and one of any other phase is not lost."""
        x = self.form.from_waves(join(orbitals))
        return (x.real + 0.6 * x.imag)[:, None]  # any share that no common phase cancels

    def complex(self, orbitals: Orbitals) -> Orbitals:
        return split(self.form.to_waves(orbitals[:, 0]))


def even_part(potential: Field, centre: Centre) -> Field:
    """Whatever is left of an odd part would leak from each band of a pair into the other."""
    axes = (jnp.fft.fftfreq(n, 1 / n, dtype=potential.dtype) for n in potential.shape[-3:])
    phases = _phases(jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1), centre)
    even = (jnp.fft.fftn(potential, axes=AXES) * phases.conj()).real
    return jnp.fft.ifftn(even * phases, axes=AXES).real


def _phases(coordinates: Array, centre: Centre) -> Array:
    """As an exponential: XLA takes sines for cheap, and would repeat them for every band."""
    return jnp.exp(-2j * jnp.pi * matmul(coordinates, centre))


def _in_pairs(array: Array) -> Array:
    extra = [(0, len(array) % 2)] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, extra).reshape(-1, 2, *array.shape[1:])
