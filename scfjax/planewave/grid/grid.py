"""A periodic cell sampled on a regular grid, and the operators that FFTs give on it."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, Complex, Float

from ...core.algebra import divide, matmul, sqrt
from ...core.algebra.tree import dot, total
from ...core.checks import MemoryLimitError
from ...core.scalars import Scalar
from . import distributed

Shape = tuple[int, int, int]
Field = Float[Array, "*batch nx ny nz"]
Spectrum = Complex[Array, "*batch nx ny mz"]
Kernel = Float[Array, "*batch nx ny mz"]
AXES = (-3, -2, -1)
T = TypeVar("T")
_MOST_POINTS = 2**40  # a solve on them takes some hundreds of terabytes


def fast_size(least: float) -> int:
    """The smallest size of at least `least` with no prime factor above 7."""
    least = max(least - 1e-9, 1)
    powers = [[p**k for k in range(int(math.log(least, p)) + 2)] for p in (3, 5, 7)]
    odd = (a * b * c for a in powers[0] for b in powers[1] for c in powers[2])
    return min(n * 2 ** max(math.ceil(math.log2(least / n)), 0) for n in odd)


def require_few_enough_points(sizes: Sequence[float]) -> None:
    """Refuse a grid that no machine holds. A solve checks the others against its own memory."""
    if math.prod(max(float(n), 1) for n in sizes) > _MOST_POINTS:
        raise MemoryLimitError(
            f"The grid would have {' × '.join(f'{n:.3g}' for n in sizes)} points, and the limit is "
            f"{_MOST_POINTS:.3g} in all. Lower the cutoff, or check the cell and its units."
        )


def shape_for_cutoff(cell: Any, cutoff: float, slabs: int = 1) -> Shape:
    """The smallest fast grid that holds every plane wave with q²/2 below `cutoff` (Hartree).

    Its first two sizes are multiples of `slabs`.
    """
    x, y, z = np.linalg.norm(cell, axis=1) * math.sqrt(2 * cutoff) / math.pi
    require_few_enough_points((x, y, z))
    return slabs * fast_size(x / slabs), slabs * fast_size(y / slabs), fast_size(z)


def cutoff_of_shape(cell: Any, shape: Shape) -> float:
    """The reverse: the largest cutoff whose plane waves all fit."""
    return float(np.min(np.pi * np.array(shape) / np.linalg.norm(cell, axis=1)) ** 2 / 2)


@jax.jit
def _reciprocal_and_volume(cell: Float[Array, "3 3"]) -> tuple[Float[Array, "3 3"], Scalar]:
    """By the cofactors ½ ε_ijk ε_abc h_jb h_kc: one sum, whose derivatives are as short."""
    i, j, k = np.indices((3, 3, 3))
    epsilon = (j - i) * (k - j) * (k - i) / 2
    signs = np.einsum("ijk,abc->iajbkc", epsilon, epsilon).reshape(3, 3, 9, 9).astype(cell.dtype)
    cofactors = jnp.sum(signs / 2 * jnp.outer(cell, cell), axis=(2, 3))
    determinant = jnp.sum(cofactors[0] * cell[0])
    return 2 * jnp.pi * cofactors / determinant, jnp.abs(determinant)


class Grid(eqx.Module):
    """A cell and its sampling. Spectra are stored on the half grid of a real FFT.

    On an even axis, the highest frequency stands for both +n/2 and -n/2. Every operator takes
    the mean of the two, which keeps it symmetric on a triclinic cell.

    Attributes:
        cell: Lattice vectors in rows, in bohr.
        shape: Points along each lattice vector.
        reciprocal: Reciprocal lattice vectors in rows, with the factor 2π.
        volume: The cell's volume.
        mesh: The devices that fields and spectra are split over, or None.
    """

    cell: Float[Array, "3 3"]
    shape: Shape = eqx.field(static=True)
    reciprocal: Float[Array, "3 3"]
    volume: Scalar
    mesh: Mesh | None = eqx.field(static=True)

    def __init__(self, cell: Float[Array, "3 3"], shape: Shape, mesh: Mesh | None = None) -> None:
        self.cell, self.shape, self.mesh = jnp.asarray(cell), shape, mesh
        self.reciprocal, self.volume = _reciprocal_and_volume(self.cell)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> Any:
        return self.cell.dtype

    @property
    def volume_element(self) -> Scalar:
        return self.volume / self.size

    @property
    def points(self) -> Float[Array, "nx ny nz 3"]:
        """Cartesian coordinates of the grid points."""
        axes = (jnp.arange(n, dtype=self.dtype) / n for n in self.shape)
        return sum(f[..., None] * self.cell[i] for i, f in enumerate(jnp.ix_(*axes)))  # pyright: ignore[reportReturnType]

    def spread(self, value: T) -> T:
        """Split every field and spectrum in a pytree over the devices."""
        x, y, z = self.shape
        axes = {(x, y, z // 2 + 1): distributed.RECIPROCAL, self.shape: distributed.REAL}

        def place(leaf: Any) -> Any:
            if self.mesh is None or (axis := axes.get(jnp.shape(leaf)[-3:])) is None:  # pyright: ignore[reportArgumentType]
                return leaf
            sharding = NamedSharding(self.mesh, distributed.slabs(leaf.ndim, axis))
            return jax.lax.with_sharding_constraint(leaf, sharding)

        return jax.tree.map(place, value)

    def frequencies(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Integer frequencies along one axis, and which of them is the Nyquist frequency."""
        n = self.shape[axis]
        index = np.arange(n // 2 + 1) if axis == 2 else (np.arange(n) + n // 2) % n - n // 2
        return index, 2 * np.abs(index) == n

    def _along(self, axis: int, values: np.ndarray) -> Array:
        return jnp.asarray(values.reshape([-1 if i == axis else 1 for i in range(3)]), self.dtype)

    def _signed_frequencies(self, axis: int) -> np.ndarray:
        index, nyquist = self.frequencies(axis)
        return np.where(nyquist, 0, index)

    @property
    def wavevectors(self) -> Float[Array, "3 nx ny mz"]:
        a, b, c = (
            row[:, None, None, None] * self._along(axis, self._signed_frequencies(axis))
            for axis, row in enumerate(self.reciprocal)
        )
        return a + b + c

    @property
    @jax.jit
    def q_squared(self) -> Kernel:
        """Σ_ij g_ij m_i m_j as a matrix product, which the compiler does not repeat in each use."""
        metric = matmul(self.reciprocal, self.reciprocal.T).ravel()
        x, y, z = (jnp.asarray(self._factors(axis), self.dtype) for axis in range(3))
        return self.spread(matmul(x[:, None] * y, metric[:, None] * z.T))

    def _factors(self, axis: int) -> Float[np.ndarray, "n 9"]:
        """What this axis gives to each m_i m_j."""
        index = self.frequencies(axis)[0]
        powers = np.stack([np.ones_like(index), self._signed_frequencies(axis), index**2], 1)
        return powers[:, [(i == axis) + (j == axis) for i in range(3) for j in range(3)]]

    @property
    def q(self) -> Kernel:
        return sqrt(self.q_squared)

    @property
    def coulomb(self) -> Kernel:
        """4π/q², and zero at q = 0, where the ions cancel the electrons."""
        return _coulomb(self.q_squared)

    @property
    def multiplicity(self) -> Float[Array, "1 1 mz"]:
        """How many points of the full reciprocal grid each stored point stands for."""
        index, nyquist = self.frequencies(2)
        return self._along(2, np.where(nyquist | (index == 0), 1, 2))

    def integrate(self, field: Field) -> Float[Array, "*batch"]:
        return jnp.sum(field, axis=AXES) * self.volume_element

    def inner(self, a: Field, b: Field) -> Scalar:
        """∫ab, without storing the product."""
        return dot(a, b) * self.volume_element

    def sum_over_waves(self, values: Kernel) -> Scalar:
        """Σ_q over the whole reciprocal grid, of values that are even in q."""
        weights = jnp.broadcast_to(self.multiplicity, values.shape)
        return jnp.tensordot(values, weights, values.ndim, precision="highest")

    def fft(self, field: Field) -> Spectrum:
        """The forward transform, with no normalisation."""
        if self.mesh is not None:
            return distributed.rfft(self.mesh, field)
        return jax.lax.fft(field, "RFFT", self.shape)

    def ifft(self, spectrum: Spectrum) -> Field:
        if self.mesh is not None:
            return distributed.irfft(self.mesh, spectrum, self.shape)
        return jax.lax.fft(spectrum, "IRFFT", self.shape)

    def convolve(self, kernel: Kernel, field: Field) -> Field:
        """Multiply by `kernel` in reciprocal space."""
        return self.ifft(scale(kernel, self.fft(field)))

    def gradient(self, field: Float[Array, "nx ny nz"]) -> Float[Array, "3 nx ny nz"]:
        return jnp.stack(self.slopes(field))

    def slopes(self, field: Float[Array, "nx ny nz"]) -> list[Field]:
        """The gradient as three arrays. Reverse mode through a stack costs more than the FFTs."""
        spectrum = self.fft(field)
        return [self.ifft(1j * scale(q, spectrum)) for q in self.wavevectors]

    def quadratic_form(self, kernels: dict[tuple[int, int], Kernel], *fields: Field) -> Scalar:
        """½ Σ_ij ∫ f_i (K_ij * f_j), given K_ij = K_ji once for each pair that has one.

        The value and its gradient together take one FFT each way for each field.
        """
        return _quadratic_form(self, kernels, fields) * self.volume_element


class TabulatedGrid(Grid):
    """A grid whose users share one |q|², so that a derivative passes through that only once."""

    tables: tuple[Kernel, Kernel, Kernel]

    def __init__(self, grid: Grid) -> None:
        self.cell, self.shape, self.mesh = grid.cell, grid.shape, grid.mesh
        self.reciprocal, self.volume = grid.reciprocal, grid.volume
        q_squared = grid.q_squared
        self.tables = q_squared, sqrt(q_squared), _coulomb(q_squared)

    @property
    def q_squared(self) -> Kernel:
        return self.tables[0]

    @property
    def q(self) -> Kernel:
        return self.tables[1]

    @property
    def coulomb(self) -> Kernel:
        return self.tables[2]


def _coulomb(q_squared: Kernel) -> Kernel:
    return divide(4 * jnp.pi, q_squared)


def scale(kernel: Kernel, spectrum: Spectrum) -> Spectrum:
    """A real kernel times a spectrum, without promoting the kernel to complex."""
    return jax.lax.complex(kernel * spectrum.real, kernel * spectrum.imag)


def _potentials(
    grid: Grid, kernels: dict[tuple[int, int], Kernel], spectra: list[Spectrum]
) -> list[Field]:
    both = kernels | {(j, i): kernel for (i, j), kernel in kernels.items()}
    rows = [
        [scale(kernel, spectra[j]) for (i, j), kernel in both.items() if i == row]
        for row in range(len(spectra))
    ]
    return [grid.ifft(sum(row[1:], row[0])) for row in rows]


def _parseval(
    grid: Grid, kernels: dict[tuple[int, int], Kernel], spectra: list[Spectrum]
) -> Scalar:
    """The sum over grid points of ½ Σ_ij f_i (K_ij * f_j)."""
    summand: Any = sum(
        (0.5 if i == j else 1.0)
        * kernel
        * (spectra[i].real * spectra[j].real + spectra[i].imag * spectra[j].imag)
        for (i, j), kernel in kernels.items()
    )
    return grid.sum_over_waves(summand) / grid.size


@jax.custom_jvp
def _quadratic_form(
    grid: Grid, kernels: dict[tuple[int, int], Kernel], fields: tuple[Field, ...]
) -> Scalar:
    return _parseval(grid, kernels, [grid.fft(f) for f in fields])


def _quadratic_form_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    # A convolution is its own adjoint, so reverse mode need not pass through the transforms.
    # The rule is built from differentiable operations, and so holds to every order.
    (grid, kernels, fields), (_, d_kernels, d_fields) = primals, tangents
    spectra = [grid.fft(f) for f in fields]
    moving = [i for i, d_field in enumerate(d_fields) if not isinstance(d_field, SymbolicZero)]
    if moving:
        potentials = _potentials(grid, kernels, spectra)
        # If the kernels only join one set of fields to another, either set gives half the sum.
        rows, columns = ({pair[side] for pair in kernels} for side in (0, 1))
        weight, needed = (1.0, rows) if rows.isdisjoint(columns) else (0.5, rows | columns)
        value = weight * dot([fields[i] for i in needed], [potentials[i] for i in needed])
        changes = [jnp.sum(potentials[i] * d_fields[i]) for i in moving]
    else:
        value, changes = _parseval(grid, kernels, spectra), []
    if varying := {key: k for key, k in d_kernels.items() if not isinstance(k, SymbolicZero)}:
        changes.append(_parseval(grid, varying, spectra))
    return value, total(changes or jnp.zeros_like(value))


_quadratic_form.defjvp(_quadratic_form_jvp, symbolic_zeros=True)
