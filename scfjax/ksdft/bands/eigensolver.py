"""The lowest bands of one Hamiltonian: dense for a small basis, and iterative for a large one.

The iteration alternates two steps. Each band lowers its own energy by preconditioned conjugate
gradients outside the span of all the bands, as in Teter, Payne and Allan (1989), and stops when it
is accurate enough. Then Rayleigh and Ritz's step mixes the bands. Between those, a step takes only
two products of blocks, where LOBPCG takes a dozen or more.

The descent finds a small correction, so single precision serves it. Hψ itself is in full precision.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...core import architecture
from ...core.algebra import cast, divide, matmul, sqrt
from ...core.scalars import Count, Flag, Scalar
from ..basis.orbitals import Levels, Orbitals, combined, overlaps, products, scaled, split, without
from ..hamiltonian.operator import Hamiltonian
from ..hamiltonian.real_form import AboutCentre, AtGamma, RealHamiltonian

Operator = Hamiltonian | RealHamiltonian
_DENSE_UP_TO = 250  # plane waves, on a CPU
_MAX_ROUNDS = 40
_STEPS_IN_A_ROUND = 6
_LOOSEST = 0.1  # Hartree, for the error of any band
_LENIENCE = 1.5  # mixing the bands shifts their errors, which alone is not worth a round
_ROUGH = jnp.float32
_REACH = 1e-5  # the share of the first errors that is left when Hψ must be computed anew
_LONGEST_STEP = 2.0  # in lengths of the band, so that the bands stay independent
SPARE_BANDS = 2  # the highest converge slowly, and must be empty anyway


class Eigenpairs(NamedTuple):
    """Orthonormal bands that diagonalise H within their span, and Hψ - εψ of each."""

    levels: Levels
    orbitals: Orbitals
    residuals: Orbitals

    @property
    def errors(self) -> Levels:
        return sqrt(products(self.residuals, self.residuals))


def lowest_bands(
    h: Hamiltonian,
    guess: Orbitals,
    tol: Scalar,
    slack: Levels,
    form: AtGamma | AboutCentre | None = None,
) -> tuple[Levels, Orbitals, Levels]:
    """As many bands as `guess` has, each to an error of `tol` times its `slack`, and the errors."""
    bands, _, waves = guess.shape
    # An accelerator diagonalises such matrices one after another, and iterates on all at once.
    if waves <= max(_DENSE_UP_TO if architecture.current().is_cpu else 0, 4 * bands):
        levels, vectors = jnp.linalg.eigh(h.matrix())
        return levels[:bands], split(vectors[:, :bands].T), jnp.zeros_like(slack)

    limits = jnp.minimum(tol * slack, _LOOSEST)
    if form is None:
        return _iterated(h, guess, limits)
    real = RealHamiltonian(h, form)
    levels, orbitals, errors = _iterated(real, real.real(guess), limits)
    return levels, real.complex(orbitals), errors


def _iterated(h: Operator, guess: Orbitals, limits: Levels) -> tuple[Levels, Orbitals, Levels]:
    rough = cast(h, _ROUGH)

    def unfinished(carry: Any) -> Flag:
        rounds, *_, errors, reached = carry
        return (rounds < _MAX_ROUNDS) & jnp.any((reached > limits) | (errors > _LENIENCE * limits))

    def afresh(carry: Any) -> Any:
        first = _rayleigh_ritz(carry[2], h(carry[2]))
        worst = jnp.max(jnp.where(first.errors > _LENIENCE * limits, first.errors, 0))
        reachable = jnp.maximum(limits, _REACH * worst)
        rounds, found = _refined(rough, first, reachable, carry[0])
        return rounds + 1, found.levels, found.orbitals, found.errors, reachable

    start = 0, limits, guess, limits, jnp.inf + limits
    return jax.lax.while_loop(unfinished, afresh, start)[1:4]


def _refined(
    h: Operator, start: Eigenpairs, limits: Levels, rounds: Count
) -> tuple[Count, Eigenpairs]:
    # Half of those that are left, or one slow band would keep all the others from a fresh Hψ.
    last = (rounds + _MAX_ROUNDS + 1) // 2

    def unfinished(carry: Any) -> Flag:
        return (carry[0] < last) & jnp.any(carry[1].errors > _LENIENCE * limits)

    def one_round(carry: Any) -> Any:
        return carry[0] + 1, _rayleigh_ritz(*_descended(h, carry[1], limits))

    return jax.lax.while_loop(unfinished, one_round, (rounds, start))


def _rayleigh_ritz(vectors: Orbitals, images: Orbitals) -> Eigenpairs:
    lower = jnp.linalg.cholesky(overlaps(vectors, vectors))
    one = jnp.eye(len(lower), dtype=lower.dtype)
    inverse = jax.scipy.linalg.solve_triangular(lower, one, lower=True)
    matrix = matmul(matmul(inverse, overlaps(vectors, images)), inverse.conj().T)
    # Each entry comes from the lower band's image. The higher one has moved further, and the
    # rounding in its image would leave the lower an error that no descent removes.
    levels, turn = jnp.linalg.eigh(matrix, UPLO="L", symmetrize_input=False)
    turn = matmul(inverse.conj().T, turn)
    orbitals = combined(vectors, turn)
    return Eigenpairs(levels, orbitals, combined(images, turn) - scaled(levels, orbitals))


class _Descent(NamedTuple):
    """How far each band x and its energy ε have moved, and its gradient (H - ε)x."""

    moves: Orbitals
    drops: Levels
    gradients: Orbitals
    directions: Orbitals
    slopes: Levels  # the last gradient times its preconditioned self
    active: Any


def _descended(h: Operator, start: Eigenpairs, limits: Levels) -> tuple[Orbitals, Orbitals]:
    """The bands after a few steps each, not normalised, and their images under H."""
    levels, orbitals, residuals = cast(start, _ROUGH)
    smoothing = h.smoothing(orbitals)

    def step(carry: Any) -> Any:
        count, (moves, drops, gradients, directions, last, active) = carry
        smoothed = without(smoothing * gradients, orbitals)
        slopes = products(smoothed, gradients)
        directions = scaled(active, scaled(divide(slopes, last), directions) - smoothed)
        images = h(directions, active) - scaled(levels + drops, directions)
        lengths, drop = _line_minimum(moves, gradients, directions, images)
        moves = moves + scaled(lengths, directions)
        gradients = gradients + scaled(lengths, images) - scaled(drop, orbitals + moves)
        active &= products(gradients, gradients) > limits**2
        return count + 1, _Descent(moves, drops + drop, gradients, directions, slopes, active)

    def unfinished(carry: Any) -> Flag:
        return (carry[0] < _STEPS_IN_A_ROUND) & jnp.any(carry[1].active)

    zero, none = jnp.zeros_like(orbitals), jnp.zeros_like(levels)
    first = _Descent(zero, none, residuals, zero, none, start.errors > limits)
    end = jax.lax.while_loop(unfinished, step, (0, first))[1]
    vectors = start.orbitals + end.moves
    return vectors, end.gradients + scaled(start.levels + end.drops, vectors)


def _line_minimum(
    move: Orbitals, g: Orbitals, d: Orbitals, image: Orbitals
) -> tuple[Levels, Levels]:
    """The t that minimises the energy of x + td, and its change. g and `image` are of H - ε.

    x is a unit vector plus `move`, and d is orthogonal to the former. With d of unit length, the
    change is (2bt + ct²)/(p + 2qt + t²).
    """
    unit = divide(1, sqrt(products(d, d)))
    b, c = unit * products(d, g), unit * (unit * products(d, image))
    p, q = 1 + products(move, move), unit * products(move, d)
    root = sqrt((c * p) ** 2 - 4 * b * p * (c * q - b))
    longest = _LONGEST_STEP * sqrt(p)
    t = jnp.clip(divide(-2 * b * p, c * p + root), -longest, longest)
    return unit * t, t * (2 * b + c * t) / (p + t * (2 * q + t))
