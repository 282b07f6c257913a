"""Ways to leave a minimum for another basin.

Each gives a matrix for each spin whose lowest eigenvectors are the next start. So every start has
the right electrons, in each irrep too.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...core.algebra import divide, matmul, tree
from ..auto.constants import GUESS_SHIFT
from ..energies import Matrices
from ..orbitals import Frame, Orbitals, Point, Rotations, Sites, SiteSpins
from ..orbitals.sites import random_fragment
from ..orbitals.spin_patterns import STRONG_FIELD, WEAK_FIELD

MODES = 4  # the soft or unstable directions to remember
_DEPTH = 2.5  # the mean number of levels between an exchanged orbital and the gap


class BranchPoint(eqx.Module):
    """A stationary point and its lowest modes. Of a saddle, the descent took only one."""

    orbitals: Orbitals
    modes: Float[Array, "modes angles"]


class Landscape(NamedTuple):
    """What a jump draws on."""

    frame: Frame
    lowest: Point
    guess: Point  # the first evaluation
    branch_point: BranchPoint
    sites: Sites

    @property
    def spins(self) -> SiteSpins:
        return SiteSpins(self.frame, self.sites, self.lowest)


Jump: TypeAlias = Callable[[PRNGKeyArray, Landscape], Matrices]


def stay_near_the_guess(_: PRNGKeyArray, land: Landscape) -> Matrices:
    """A level shift keeps the configuration of the atoms that the guess was made of."""
    return land.guess.fock - GUESS_SHIFT * land.guess.density


def shake_the_guess(key: PRNGKeyArray, land: Landscape) -> Matrices:
    """Begin anew, with weak random potentials on the sites. The other jumps stay near a minimum."""
    values = jax.random.normal(key, land.sites.owners.shape, land.guess.energy.dtype)
    return stay_near_the_guess(key, land) + land.sites.potential(WEAK_FIELD * values)


def try_another_guess(_: PRNGKeyArray, land: Landscape) -> Matrices:
    """The search builds F of that guess's own density, so the orbitals only fill a place."""
    return land.lowest.fock


def exchange_orbitals(key: PRNGKeyArray, land: Landscape) -> Matrices:
    """Move an electron, or a pair, across the gap."""
    frame, (spin_key, depth_key) = land.frame, jax.random.split(key)
    spin = jax.random.randint(spin_key, (), 0, len(frame.occupied))
    depth, height = (_DEPTH * jax.random.exponential(depth_key, (2,))).astype(int)
    edge = jnp.asarray(frame.counts)[spin]
    pair = jnp.clip(jnp.array([edge - 1 - depth, edge + height]), 0, frame.rank - 1)
    sets = spin % len(land.lowest.orbitals)
    old = land.lowest.orbitals[sets]
    return _matrix_to_fill(
        land, land.lowest.orbitals.at[sets].set(old.at[:, pair].set(old[:, pair[::-1]]))
    )


def take_another_direction(key: PRNGKeyArray, land: Landscape) -> Matrices:
    """Turn far along a random mixture of the branch point's modes."""
    modes = land.branch_point.modes
    angles = matmul(jax.random.normal(key, (len(modes),), modes.dtype), modes)
    rotations = Rotations(land.frame, land.branch_point.orbitals)
    return _matrix_to_fill(land, rotations.cayley(divide(1.2 * angles, tree.norm(angles))))


def move_charge(key: PRNGKeyArray, land: Landscape) -> Matrices:
    """Give each site a random potential, about as large as the gap."""
    point = land.lowest
    size = jnp.clip(land.frame.gap(point.orbitals, point.fock), WEAK_FIELD, 1) / 2
    values = size * jax.random.normal(key, land.sites.owners.shape, size.dtype)
    return point.fock + land.sites.potential(values)


def oppose_neighbours(_: PRNGKeyArray, land: Landscape) -> Matrices:
    """Turn the atoms' spins into an antiferromagnet."""
    spins = land.spins
    return spins.fock_with_flips(spins.antiferromagnet())


def flip_a_fragment(key: PRNGKeyArray, land: Landscape) -> Matrices:
    spins = land.spins
    flipped = random_fragment(key, spins.contacts, spins.unpaired)
    return spins.fock_with_flips(jnp.sign(spins.moments) * jnp.where(flipped, -1, 1))


def polarise_atoms(key: PRNGKeyArray, land: Landscape) -> Matrices:
    """Forget the spins, and let a staggered field of random strength make new ones."""
    spins, share = land.spins, jax.random.uniform(key, (), land.lowest.energy.dtype)
    field = WEAK_FIELD * (STRONG_FIELD / WEAK_FIELD) ** share
    return spins.fock_in_field(spins.antiferromagnet(), field)


FROM_A_GUESS = (try_another_guess, shake_the_guess, stay_near_the_guess)


def is_restricted(frame: Frame) -> bool:
    return len(frame.occupied) == 1 or frame.shared


def schedule(frame: Frame) -> tuple[Jump, ...]:
    """The jumps to cycle through, after `stay_near_the_guess`.

    Once each other guess has had its turn, a shaken one takes its place: it would end as before.
    """
    if is_restricted(frame):
        return (
            *(exchange_orbitals, take_another_direction, try_another_guess),
            *(move_charge, shake_the_guess),
        )
    return (
        *(oppose_neighbours, polarise_atoms, exchange_orbitals, take_another_direction),
        *(flip_a_fragment, try_another_guess, exchange_orbitals),
    )


def _matrix_to_fill(land: Landscape, orbitals: Orbitals) -> Matrices:
    """A matrix that fills these orbitals. Where the irreps forbid that, F decides."""
    return 1e-3 * land.lowest.fock - land.frame.density(orbitals)
