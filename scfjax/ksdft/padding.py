"""Different problems in arrays of one layout, for `scfjax.stack`.

A padded k-point repeats the last one, with no weight. A padded plane wave is coupled to no other.
Further bands are true ones, which stay empty unless they are needed: see `bands.band_count`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from ..core.algebra import tree
from ..core.ensembles import Trait, pad
from ..core.scalars import as_leaf, is_traced
from ..planewave import System
from ..planewave.padding import systems
from .bands.band_count import bands_with_margin
from .basis.symmetry import Operations, Stars, half_grid_places
from .basis.unfolding import Unfolding
from .hamiltonian.projectors import num_projectors
from .model import M, Model, Symmetry


class Envelope(NamedTuple):
    """What padded problems share."""

    system: systems.Envelope
    points: int
    waves: int
    bands: int
    has_more_bands: bool  # than some member's own
    has_fixed_bands: bool
    has_atomic_moments: bool
    potential: tuple[int, ...] | None  # its shape
    at_gamma: bool
    symmetry: Symmetry | None  # with the shape and the type of each array
    memory_limit: float


def traits(model: Model) -> dict[str, Trait]:
    own = _system_of(model).traits()
    del own["made_for"]  # `xc` is settled
    return own | {
        "num_spins": Trait(model.num_spins, "Give each an `initial_magnetisation`, such as 0."),
        "xc": Trait(model.xc_function, "Build each with the same `xc`."),
        "xc_key": Trait(model.xc_key, "Their `xc` must differ in nothing but its arrays' entries."),
        "devices": Trait(model.basis.devices, "Build them without `devices`."),
    }


def envelope(members: Sequence[Model]) -> Envelope:
    of_system = System.envelope(list(map(_system_of, members)))
    points, waves = np.max([own.basis.present.shape for own in members], axis=0).tolist()
    bands, moments = (
        max(map(bands_with_margin, members)),
        [m.initial_magnetisation for m in members],
    )
    fields = [own.potential.shape for own in members if own.potential is not None]
    return Envelope(
        of_system,
        points,
        waves,
        bands,
        has_more_bands=any(m.num_bands < bands or m.own_bands is not None for m in members),
        has_fixed_bands=all(own.has_fixed_bands for own in members),
        has_atomic_moments=any(np.ndim(own) > 0 for own in moments),  # pyright: ignore[reportArgumentType]
        potential=max(fields, key=len, default=None),
        at_gamma=all(own.basis.at_gamma for own in members),
        symmetry=_largest_symmetry(members),
        memory_limit=min(own.memory_limit for own in members),
    )


def pad_model(model: M, to: Envelope) -> M:
    own_bands = np.array(model.num_bands) if model.own_bands is None else model.own_bands
    potential = 0 if model.potential is None else model.potential
    padded = tree.replace(
        model,
        system=_system_of(model).pad_to(to.system),
        basis=tree.replace(model.basis.pad_to(to.points, to.waves), at_gamma=to.at_gamma),
        initial_magnetisation=_pad_moments(model, to),
        potential=to.potential and np.zeros(to.potential) + potential,
        symmetry=to.symmetry and _pad_symmetry(model, to.symmetry),
        num_bands=to.bands,
        own_bands=own_bands if to.has_more_bands else None,
        has_fixed_bands=to.has_fixed_bands,
        memory_limit=to.memory_limit,
    )
    padded.require_memory(to.bands, to.points, to.waves, model.basis.devices)
    return padded


def masks(model: Model) -> dict[str, Bool[Array | np.ndarray, "..."]]:
    bands: Any = model.num_bands if model.own_bands is None else model.own_bands
    bands = bands + np.zeros(model.system.cell.shape[:-2], int)
    return model.system.masks() | {
        "kpoints": model.basis.multiplicities > 0,
        "bands": np.arange(model.num_bands) < bands[..., None],
        "plane_waves": model.basis.present.any(-2),
    }


def work(model: Model) -> float:
    """Some fifty times, each band takes two FFTs, and products with the bands and projectors."""
    (points, waves), size = model.basis.present.shape, math.prod(model.system.shape)
    products = 16 * waves * (2 * model.num_bands + num_projectors(model.system))
    return 50 * model.num_spins * points * model.num_bands * (6 * size * math.log2(size) + products)


def _system_of(model: Model) -> System:
    """Its initial moments have gone into the model's."""
    return tree.replace(model.system, initial_moments=None)


def _pad_moments(model: Model, to: Envelope) -> Any:
    if not to.has_atomic_moments:
        return model.initial_magnetisation
    moments: Any = model.moments
    return pad(moments if is_traced(moments) else as_leaf(np.asarray(moments)), [to.system.atoms])


def _largest_symmetry(members: Sequence[Model]) -> Symmetry | None:
    """The real form about a centre of inversion needs one in every member."""
    examples = [own.symmetry for own in members if own.symmetry is not None]
    if not examples:
        return None

    def largest(like: Any, *arrays: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.max([x.shape for x in arrays], 0).tolist(), like.dtype)

    every = [own.symmetry or _identity_alone(own) for own in members]
    if any(own.centre is None for own in every):
        examples, every = ([tree.replace(x, centre=None) for x in xs] for xs in (examples, every))
    return jax.tree.map(largest, examples[0], *every)


def _pad_symmetry(model: Model, like: Symmetry) -> Symmetry:
    own = model.symmetry or _identity_alone(model)
    own = tree.replace(own, centre=None) if like.centre is None else own
    new = jax.tree.map(lambda x, to: pad(x, to.shape, "edge").astype(to.dtype), own, like)
    # A padded atom is its own image.
    atoms, images = np.arange(new.operations.images.shape[1]), new.operations.images
    operations = tree.replace(
        new.operations,
        images=images + (atoms - images) * (atoms >= len(model.system.positions)),
        present=pad(own.operations.present, like.operations.present.shape),
    )
    counts = pad(own.unfolding.multiplicities, like.unfolding.multiplicities.shape)
    unfolding = tree.replace(new.unfolding, multiplicities=counts)
    return tree.replace(new, operations=operations, unfolding=unfolding)


def _identity_alone(model: Model) -> Symmetry:
    """Each wave is a star of its own, and each k-point stands for itself."""
    counts, labels = model.basis.multiplicities, half_grid_places(model.system.shape)
    atoms, points = np.arange(len(model.system.positions)), np.arange(len(counts))
    one, zero, none = np.eye(3, dtype=int)[None], np.zeros((1, 3)), 0 * points
    operations: Any = one, zero, np.ones(1, int), atoms[None], np.ones(1, bool)
    stars: Any = labels, np.ones((model.num_spins, *labels.shape), complex)
    unfolding: Any = points, one[none], zero[none], none > 0, counts, points
    return Symmetry(Operations(*operations), Stars(*stars), Unfolding(*unfolding), centre=None)
