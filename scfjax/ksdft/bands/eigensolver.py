"""The third stage: the lowest bands of H, dense for a small basis, and iterative for a large one.

The iteration alternates two steps. Each band lowers its own energy by preconditioned conjugate
gradients outside the span of all the bands, as in Teter, Payne and Allan (1989), and stops when it
is accurate enough. Then Rayleigh and Ritz's step mixes the bands. Between those, a step takes only
two products of blocks, where LOBPCG takes a dozen or more.

The descent finds a small correction, so single precision serves it. Hψ itself is in full precision.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core import architecture
from ...core.algebra import cast, divide, epsilon, matmul, sqrt, tree
from ...core.devices import on_every
from ...core.scalars import Count, Flag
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
_REACH = 1e-5  # the share of the first errors that is left when Hψ must be computed anew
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


def diagonalise(
    model: Model, h: Hamiltonians, guess: Coefficients, tolerances: Levels
) -> tuple[Levels, Orbitals, Levels]:
    """`lowest_bands` of every block, in real numbers where symmetry allows, with no derivative."""
    centre = None if model.symmetry is None else model.symmetry.centre
    h, centre, guess, tolerances = tree.stop_gradient((h, centre, guess, tolerances))
    if centre is not None and not h.basis.at_gamma:
        h = tree.replace(h, potential=even_part(h.potential, centre))

    def at_point(h: Hamiltonian, guess: Orbitals, tolerances: Levels) -> Any:
        if h.basis.at_gamma:
            return lowest_bands(h, guess, tolerances, AtGamma(h.basis)), None
        form = None if centre is None else AboutCentre(h.basis, centre)
        return lowest_bands(h, guess, tolerances, form), None

    # Each device keeps all the levels, or they would meet in every round of the search for μ.
    devices = h.basis.devices
    levels, orbitals, errors = h.map(at_point, split(guess), on_every(devices, tolerances))[0]
    return on_every(devices, levels), orbitals, on_every(devices, errors)


def lowest_bands(
    h: Hamiltonian, guess: Orbitals, tolerances: Levels, form: AtGamma | AboutCentre | None = None
) -> tuple[Levels, Orbitals, Levels]:
    """As many levels and bands as `guess` has, and their errors |Hψ - εψ|."""
    bands, _, waves = guess.shape
    # An accelerator diagonalises such matrices one after another, and iterates on all at once.
    if waves <= max(_DENSE_UP_TO if architecture.current().is_cpu else 0, 4 * bands):
        levels, vectors = jnp.linalg.eigh(h.matrix())
        return levels[:bands], split(vectors[:, :bands].T), jnp.zeros_like(tolerances)

    limits = jnp.minimum(tolerances, _LOOSEST)
    h = tree.replace(h, kinetic=h.kinetic + _ABOVE * ~h.basis.present)
    if form is None:
        return _iterate(h, guess, limits)
    real = RealHamiltonian(h, form)
    levels, orbitals, errors = _iterate(real, real.real(guess), limits)
    return levels, real.complex(orbitals), errors


def _iterate(h: Operator, guess: Orbitals, limits: Levels) -> tuple[Levels, Orbitals, Levels]:
    single = cast(h, _SINGLE)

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
        images = h(directions, active) - scale_bands(levels + drops, directions)
        lengths, drop = _line_minimum(moves, gradients, directions, images)
        moves = moves + scale_bands(lengths, directions)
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
