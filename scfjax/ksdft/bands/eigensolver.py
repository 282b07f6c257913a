"""The third stage: the lowest bands of H, dense for a small basis, and iterative for a large one.

The iteration alternates two steps. Each band lowers its own energy by preconditioned conjugate
gradients outside the span of all the bands, as in Teter, Payne and Allan (1989), and stops when it
is accurate enough. Then Rayleigh and Ritz's step mixes the bands. Between those, a step takes only
two products of blocks, where LOBPCG takes a dozen or more.

The descent finds a small correction, so a rough H serves it: in single precision, and with the
potential on a coarser grid. Hψ itself is exact, and is computed anew before that roughness matters.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core import architecture
from ...core.algebra import cast, divide, epsilon, matmul, sqrt, tree
from ...core.devices import on_every
from ...core.scalars import Count, Flag
from ...planewave.grid import Field, Grid, fast_size
from ...planewave.grid.resampling import TwoGrids
from ..basis.orbitals import (
    Coefficients,
    Levels,
    Orbitals,
    combine,
    overlaps,
    products,
    project_out,
    scale_bands,
    split,
)
from ..hamiltonian.operator import Hamiltonian, Hamiltonians
from ..hamiltonian.real_form import AboutCentre, AtGamma, RealHamiltonian, even_part
from ..model import Model

Operator = Hamiltonian | RealHamiltonian
_DENSE_UP_TO = 250  # plane waves, on a CPU
_MAX_ROUNDS = 40
_STEPS_IN_A_ROUND = 6
_LOOSEST = 0.1  # Hartree, for the error of any band
_LENIENCE = 1.5  # mixing the bands shifts their errors, which alone is not worth a round
_SINGLE = jnp.float32
_REACH = 5e-4  # the share of the first errors that is left when Hψ must be computed anew
_LONGEST_STEP = 2.0  # in lengths of the band, so that the bands stay independent
_ABOVE = 10.0  # Hartree, added to the padding, where bands beyond the plane waves lie
SPARE_BANDS = 2  # the highest converge slowly, and must be empty anyway


class Eigenpairs(NamedTuple):
    """Orthonormal bands that diagonalise H within their span, and Hψ - εψ of each."""

    levels: Levels
    orbitals: Orbitals
    residuals: Orbitals

    @property
    def errors(self) -> Levels:
        return sqrt(products(self.residuals, self.residuals))


def least_tolerance(like: Array) -> float:
    return epsilon(like) ** 0.7


@eqx.filter_jit  # so that a solve and its derivative share one trace
def diagonalise(
    model: Model, h: Hamiltonians, guess: Coefficients, tolerances: Levels
) -> tuple[Levels, Orbitals, Levels]:
    """`lowest_bands` of every block, in real numbers where symmetry allows, with no derivative."""
    centre = None if model.symmetry is None else model.symmetry.centre
    h, centre, guess, tolerances = tree.stop_gradient((h, centre, guess, tolerances))
    forms = None
    if centre is not None and not h.basis.at_gamma:
        h = tree.replace(h, potential=even_part(h.potential, centre))
        forms = AboutCentre(h.basis, centre)  # within the loop, each band would get its sines anew

    def at_point(h: Hamiltonian, extra: Any, guess: Orbitals, tolerances: Levels) -> Any:
        rough, form = extra[0], AtGamma(h.basis) if h.basis.at_gamma else extra[1]
        return lowest_bands(h, guess, tolerances, form, rough), None

    # Each device keeps all the levels, or they would meet in every round of the search for μ.
    devices, extra = h.basis.devices, (coarsened(h.potential), forms)
    arrays = split(guess), on_every(devices, tolerances)
    levels, orbitals, errors = h.map(at_point, *arrays, extra=extra)[0]
    return on_every(devices, levels), orbitals, on_every(devices, errors)


def coarsened(potential: Field) -> Field:
    """On three quarters of the points along each axis. Only short waves tell the two apart."""
    *_, a, b, c = potential.shape
    fine = Grid(jnp.eye(3), (a, b, c))
    x, y, z = (min(fast_size(max(0.75 * n, n // 2 + 1)), n) for n in fine.shape)
    both = TwoGrids(fine, (x, y, z))
    return both.coarse.ifft(both.long_waves(potential)) * (both.coarse.size / fine.size)


def lowest_bands(
    h: Hamiltonian,
    guess: Orbitals,
    tolerances: Levels,
    form: AtGamma | AboutCentre | None = None,
    rough: Field | None = None,
) -> tuple[Levels, Orbitals, Levels]:
    """As many levels and bands as `guess` has, and their errors |Hψ - εψ|.

    `rough` is the potential for the descent, by default H's own.
    """
    bands, _, waves = guess.shape
    # An accelerator diagonalises such matrices one after another, and iterates on all at once.
    if waves <= max(_DENSE_UP_TO if architecture.current().is_cpu else 0, 4 * bands):
        levels, vectors = jnp.linalg.eigh(h.matrix())
        return levels[:bands], split(vectors[:, :bands].T), jnp.zeros_like(tolerances)

    limits = jnp.minimum(tolerances, _LOOSEST)
    h = tree.replace(h, kinetic=h.kinetic + _ABOVE * ~h.basis.present)
    rough = h.potential if rough is None else rough
    if form is None:
        return _iterate(h, tree.replace(h, potential=rough), guess, limits)
    real = RealHamiltonian(h, form)
    near = tree.replace(real, h=tree.replace(real.h, potential=rough))
    levels, orbitals, errors = _iterate(real, near, real.real(guess), limits)
    return levels, real.complex(orbitals), errors


def _iterate(
    h: Operator, rough: Operator, guess: Orbitals, limits: Levels
) -> tuple[Levels, Orbitals, Levels]:
    single = cast(rough, _SINGLE)

    def keep_going(carry: Any) -> Flag:
        rounds, *_, errors, reached = carry
        return (rounds < _MAX_ROUNDS) & jnp.any((reached > limits) | (errors > _LENIENCE * limits))

    def restart(carry: Any) -> Any:
        first = _rayleigh_ritz(carry[2], h(carry[2]))
        worst = jnp.max(jnp.where(first.errors > _LENIENCE * limits, first.errors, 0))
        reachable = jnp.maximum(limits, _REACH * worst)
        rounds, found = _refine(single, first, reachable, carry[0])
        return rounds + 1, found.levels, found.orbitals, found.errors, reachable

    start = 0, limits, guess, limits, jnp.inf + limits
    return jax.lax.while_loop(keep_going, restart, start)[1:4]


def _refine(
    h: Operator, start: Eigenpairs, limits: Levels, rounds: Count
) -> tuple[Count, Eigenpairs]:
    # Half of those that are left, or one slow band would keep all the others from a fresh Hψ.
    last = (rounds + _MAX_ROUNDS + 1) // 2

    def keep_going(carry: Any) -> Flag:
        return (carry[0] < last) & jnp.any(carry[1].errors > _LENIENCE * limits)

    def one_round(carry: Any) -> Any:
        return carry[0] + 1, _rayleigh_ritz(*_descend(h, carry[1], limits))

    return jax.lax.while_loop(keep_going, one_round, (rounds, start))


def _rayleigh_ritz(vectors: Orbitals, images: Orbitals) -> Eigenpairs:
    lower = jnp.linalg.cholesky(overlaps(vectors, vectors))
    one = jnp.eye(len(lower), dtype=lower.dtype)
    inverse = jax.scipy.linalg.solve_triangular(lower, one, lower=True)
    matrix = matmul(matmul(inverse, overlaps(vectors, images)), inverse.conj().T)
    # Each entry comes from the lower band's image. The higher one has moved further, and the
    # rounding in its image would leave the lower an error that no descent removes.
    levels, turn = jnp.linalg.eigh(matrix, UPLO="L", symmetrize_input=False)
    turn = matmul(inverse.conj().T, turn)
    orbitals = combine(vectors, turn)
    return Eigenpairs(levels, orbitals, combine(images, turn) - scale_bands(levels, orbitals))


class _Descent(NamedTuple):
    """How far each band x and its energy ε have moved, and its gradient (H - ε)x."""

    moves: Orbitals
    drops: Levels
    gradients: Orbitals
    directions: Orbitals
    slopes: Levels  # the last gradient times its preconditioned self
    active: Any


def _descend(h: Operator, start: Eigenpairs, limits: Levels) -> tuple[Orbitals, Orbitals]:
    """The bands after a few steps each, not normalised, and their images under H."""
    levels, orbitals, residuals = cast(start, _SINGLE)
    diagonal = h.preconditioner(orbitals)

    def step(carry: Any) -> Any:
        count, (moves, drops, gradients, directions, last, active) = carry
        smoothed = project_out(diagonal * gradients, orbitals)
        slopes = products(smoothed, gradients)
        directions = scale_bands(active, scale_bands(divide(slopes, last), directions) - smoothed)
        # Two real bands share an FFT, and so a long one would swamp the other.
        units = scale_bands(divide(1, sqrt(products(directions, directions))), directions)
        images = h(units, active) - scale_bands(levels + drops, units)
        lengths, drop = _line_minimum(moves, gradients, units, images)
        moves = moves + scale_bands(lengths, units)
        gradients = gradients + scale_bands(lengths, images) - scale_bands(drop, orbitals + moves)
        active &= products(gradients, gradients) > limits**2
        return count + 1, _Descent(moves, drops + drop, gradients, directions, slopes, active)

    def keep_going(carry: Any) -> Flag:
        return (carry[0] < _STEPS_IN_A_ROUND) & jnp.any(carry[1].active)

    zero, none = jnp.zeros_like(orbitals), jnp.zeros_like(levels)
    first = _Descent(zero, none, residuals, zero, none, start.errors > limits)
    end = jax.lax.while_loop(keep_going, step, (0, first))[1]
    vectors = start.orbitals + end.moves
    return vectors, end.gradients + scale_bands(start.levels + end.drops, vectors)


def _line_minimum(
    move: Orbitals, g: Orbitals, d: Orbitals, image: Orbitals
) -> tuple[Levels, Levels]:
    """The t that minimises the energy of x + td, and its change. g and `image` are of H - ε.

    x is a unit vector plus `move`, and d is one orthogonal to the former, or zero. The change is
    (2bt + ct²)/(p + 2qt + t²).
    """
    b, c = products(d, g), products(d, image)
    p, q = 1 + products(move, move), products(move, d)
    root = sqrt((c * p) ** 2 - 4 * b * p * (c * q - b))
    longest = _LONGEST_STEP * sqrt(p)
    t = jnp.clip(divide(-2 * b * p, c * p + root), -longest, longest)
    return t, t * (2 * b + c * t) / (p + t * (2 * q + t))
