"""The screened Poisson equation for long waves, solved on a coarse grid.

Electrons with a local density of states D(r) screen a potential u through
(v⁻¹ + D(r)) u = source, with v the Coulomb kernel. Only small q matter, because v falls as 1/q².
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...core.algebra import Closure, divide, epsilon, tree
from ...core.derivatives import symmetric_call
from ...core.krylov import conjugate_gradient
from ...core.scalars import Count, Real, Scalar
from .grid import Field, Grid, Kernel, Spectrum, fast_size, scale
from .resampling import AbstractTwoGrids


def solve_screened_poisson(
    grid: Grid,
    root: Kernel,
    chi: Callable[[Spectrum], Spectrum],
    uniform: Kernel,
    source: Spectrum,
    rtol: Real,
    max_steps: int = 200,
) -> tuple[Spectrum, Count]:
    """The u with (v⁻¹ + χ) u = source, and the steps that it took.

    `root` is √v. The `uniform` kernel resembles χ, and preconditions it.
    """
    # The unknown is the spectrum of u/√v, weighted so that plain sums are inner products.
    weight = jnp.sqrt(grid.multiplicity)
    into, back, diagonal = root * weight, root / weight, 1 / (1 + root**2 * uniform)
    found = conjugate_gradient(
        lambda x: x + scale(into, chi(scale(back, x))),
        scale(into, source),
        lambda residual: (scale(diagonal, residual), 0.0),
        rtol=rtol,
        max_steps=max_steps,
    )
    return scale(back, found.value), found.num_steps


def symmetric_solve(solve: Callable[[Array], Array], source: Array) -> Array:
    """`solve(source)`, for an iteration that roughly inverts a symmetric matrix.

    An implicit derivative transposes its preconditioner, and this is taken for its own transpose.
    An unrolled one needs the slope of the rough answer itself, so that follows the iteration.
    """
    return _symmetric_solve(Closure(solve, source), source)


@eqx.filter_custom_jvp
def _symmetric_solve(solve: Closure, source: Array) -> Array:
    return symmetric_call(solve, source)


@_symmetric_solve.def_jvp
def _symmetric_solve_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    found, change = eqx.filter_jvp(Closure.__call__, primals, tangents)
    if tangents[1] is None:
        return found, change
    # From a source of zero the iteration takes no step, and so would have no slope.
    missed = jnp.where(jnp.any(primals[1] != 0), 0, tangents[1])
    return found, change + symmetric_call(tree.stop_gradient(primals[0]), missed)


class Screening(AbstractTwoGrids):
    """Solves (v⁻¹ + D) u = source within the long waves of a grid.

    The coarse grid holds the product of D with any such wave without aliasing, so this is the
    exact restriction of the fine equation, and the operator stays symmetric and positive.

    Args:
        grid: The fine grid.
        coarsening: Its highest frequency over the highest that is screened; at least 3.
    """

    fine: Grid
    coarse: Grid
    root: Kernel  # √v on the coarse grid, with v tapered by `share`
    coarsening: int = eqx.field(static=True)

    def __init__(self, grid: Grid, coarsening: int) -> None:
        self.fine, self.coarsening = grid, coarsening
        x, y, z = (fast_size(max(4 * k + 1, 2)) for k in self.band)
        self.coarse = Grid(grid.cell, (x, y, z))
        # A fixed charge makes q = 0 at least as stiff as the longest wave.
        coulomb = jnp.where(grid.q_squared > 0, grid.coulomb, jnp.max(grid.coulomb))
        # The floor keeps the derivative of the root finite where the taper reaches zero.
        self.root = self.resample(jnp.sqrt(coulomb * self.share + 1e-30), self.coarse)

    @property
    def band(self) -> list[int]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The highest screened frequency along each axis."""
        return [n // (2 * self.coarsening) for n in self.fine.shape]

    @property
    def share(self) -> Kernel:
        """The share of each wave that is screened: 1 at q = 0, falling smoothly to 0."""
        return jnp.maximum(1 - (self.fine.q_squared / self.radius**2) ** 2, 0) ** 2

    @property
    def fraction(self) -> float:
        """The cost of a coarse FFT, in fine ones."""
        return self.coarse.size / self.fine.size

    def restrict(self, states: Field) -> Field:
        """D on the coarse grid. It takes one fine and one coarse FFT."""
        spectrum = self.resample(self.fine.fft(states), self.coarse, reach=2)
        return self.coarse.ifft(spectrum * self.fraction)

    def stiffness(self, states: Field) -> Scalar:
        """How much the longest wave is screened: the largest v times the mean of D."""
        return jnp.max(self.root) ** 2 * jnp.mean(states)

    def solve(self, states: Field, source: Field) -> tuple[Field, Real]:
        """u on the fine grid, and the FFTs that it took. `states` comes from `restrict`."""
        # The caller subtracts D u from its source, and what is left is smaller by the
        # stiffness, so the tolerance must be too.
        rtol = jnp.maximum(0.1 / (100 + self.stiffness(states)), 10 * epsilon(states))
        waves, steps = solve_screened_poisson(
            self.coarse,
            self.root,
            lambda u: self.coarse.fft(states * self.coarse.ifft(u)),
            jnp.mean(states),
            self.long_waves(source),
            rtol,
            max_steps=min(200, 2 * math.prod(2 * k + 1 for k in self.band)),
        )
        return self.on_fine_grid(waves), 2 + 2 * self.fraction * steps.astype(source.dtype)

    def screen(self, states: Field, charge: Field) -> Field:
        """What is left of `charge` once electrons with these states have responded to it.

        This is (1 - χ0 v)⁻¹ with the local χ0 of Herbst and Levitt (2021). The Fermi level
        shifts so that the total charge stays exactly as it is. `states` is on the fine grid.
        """
        coarse = self.restrict(states)
        potential = symmetric_solve(lambda source: self.solve(coarse, source)[0], charge)
        shift = divide(jnp.sum(states * potential), jnp.sum(states))
        return charge - states * (potential - shift)
