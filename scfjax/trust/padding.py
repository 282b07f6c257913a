"""Other molecules in one batch: each array is filled up with zeros, and `Sizes` tells what is real.

A basis function that is zero has no integrals, a grid point that is zero has no weight, and pairs
of functions are packed in an order that more functions only add to. So the energy stays the same.
"""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from ..core.algebra import tree
from ..core.checks import num_bytes
from ..core.ensembles import Trait, pad
from .energies import CoarseIntegrals, FittedHartreeFock, MeanField, PackedHartreeFock, Quadrature
from .orbitals import Sizes

if TYPE_CHECKING:
    from .problem import Problem

_TAKE_ZEROS = CoarseIntegrals, FittedHartreeFock, MeanField, PackedHartreeFock, Quadrature
_BUILDS = 30  # of a usual solve
_PRODUCTS = 300  # of two matrices, which take about as long as the rest of a step

_ADVICE = {
    "orbitals": "UHF and UKS take closed shells too, as do ROHF and ROKS.",
    "symmetry": "Build the molecules with `symmetry=False`.",
    "smearing": "Smear all alike, or none. The temperatures may differ.",
    "precision": "Give them the same `float64`, and overlaps of one type.",
    "padding": "Stack the problems as they were before they were padded.",
    "energy": (
        "If PySCF builds it, raise `integral_memory`, use density fitting, or leave out solvents "
        "and your own methods. An energy of your own needs one function and one basis size, with "
        "what differs as the arrays of an Equinox module."
    ),
    "functional": "Give them one `mf.xc`, or one kind of `xc=`, whose numbers may differ.",
    "integrals": "Use density fitting, `positions=` and `xc=` for all of them, or for none.",
}


class AbstractHostPart(eqx.Module):
    """A part of an energy that asks the host about one molecule, which is static."""

    @property
    @abc.abstractmethod
    def kind(self) -> Hashable:
        """What must agree for it to stand among others."""

    @abc.abstractmethod
    def among(self, members: Sequence[Self]) -> Self:
        """One that knows all their molecules, and has its own as data. Its arrays take zeros."""


class Envelope(NamedTuple):
    host_parts: list[tuple[AbstractHostPart, ...]]  # those of all members, for each place
    other_guesses: int
    no_coarse: CoarseIntegrals | None  # zeros, for those without, if any member has them
    shapes: list[tuple[int, ...]]  # of the arrays that are padded
    bounds: Any  # as in `Sizes`; None if all have the same numbers of functions and electrons


@dataclasses.dataclass(frozen=True)
class _Named:
    """A value that is too long for a message."""

    name: str
    value: Any = dataclasses.field(hash=False)

    def __repr__(self) -> str:
        return self.name


def traits(problem: "Problem") -> dict[str, Trait]:
    irreps, smearing, functional = problem.irreps, problem.smearing, _functional(problem)
    spins = "restricted open shells" if problem.shared_orbitals else "unrestricted orbitals"
    parts, structure = jax.tree.flatten(problem.energy, _is_closed(problem, AbstractHostPart))
    parts = [part for part in parts if part is not functional]
    opaque = [x for x in parts if not (eqx.is_array(x) or isinstance(x, AbstractHostPart))]
    kinds = [(x.ndim, x.dtype) if eqx.is_array(x) else getattr(x, "kind", None) for x in parts]
    size = f"{len(problem.overlap)} functions and {problem.occupied} occupied orbitals"
    values = {
        "orbitals": spins if len(problem.occupied) == 2 else "closed shells",
        "symmetry": irreps
        and _Named(f"irreps for {size}", (tree.layout(irreps), problem.searches_irreps)),
        "smearing": smearing and _Named(f"fix_spin={smearing.fix_spin}", tree.layout(smearing)),
        "precision": f"{problem.overlap.dtype} with float64={problem.float64}",
        "padding": problem.sizes and _Named("that of another ensemble", tree.layout(problem)),
        "energy": _Named(
            f"a {_name(opaque[0])} of size {len(problem.overlap)}", tree.layout(opaque)
        )
        if opaque
        else "stored arrays",
        "functional": _Named(_name(functional), tree.layout(functional)),
        "integrals": _Named(_name_terms(problem.energy), (structure, kinds)),
    }
    return {name: Trait(value, _ADVICE[name]) for name, value in values.items()}


def envelope(members: Sequence["Problem"]) -> Envelope:
    host_parts = list(zip(*map(_host_parts, members), strict=True))
    coarse = next((member.coarse for member in members if member.coarse is not None), None)
    no_coarse = coarse and _zeros_for_basis(coarse, max(len(m.overlap) for m in members))
    outline = Envelope(host_parts, max(len(m.other_guesses) for m in members), no_coarse, [], None)
    arrays = zip(*(_arrays(_in_one_structure(member, outline)) for member in members), strict=True)
    shapes = [tuple(np.max([x.shape for x in each], axis=0).tolist()) for each in arrays]
    sizes = np.array([(*member.span.shape, *member.most_occupied) for member in members])
    bounds = tuple(sizes.min(0)[2:].tolist()), tuple(sizes.max(0)[2:].tolist())
    return outline._replace(shapes=shapes, bounds=bounds if np.any(sizes != sizes[0]) else None)


def _zeros_for_basis(coarse: CoarseIntegrals, size: int) -> CoarseIntegrals:
    """They set the padded shapes too, since the largest basis may belong to one without."""
    empty = jax.tree.map(lambda x: np.zeros((0,) * x.ndim, x.dtype), coarse)
    shapes = {"moments": (0, size * (size + 1) // 2), "centres": (size, 3), "spreads": (size,)}
    return tree.replace(empty, **{k: pad(getattr(empty, k), x) for k, x in shapes.items()})


def pad_problem(problem: "Problem", envelope: Envelope) -> "Problem":
    shapes = iter(envelope.shapes)
    padded = jax.tree.map(
        lambda x: pad(x, next(shapes)) if eqx.is_array(x) else x,
        _in_one_structure(problem, envelope),
        is_leaf=_is_closed(problem),
    )
    if envelope.bounds is None:
        return padded
    counts = *problem.span.shape, *problem.occupied
    functions, orbitals, *occupied = (np.asarray(n, problem.overlap.dtype) for n in counts)
    sizes = Sizes(functions, orbitals, tuple(occupied), envelope.bounds)
    return tree.replace(padded, sizes=sizes, most_occupied=envelope.bounds[1])


def masks(problem: "Problem") -> dict[str, Any]:
    *members, functions, orbitals = problem.span.shape
    if (sizes := problem.sizes) is None:
        sizes = Sizes(np.full(members, functions), np.full(members, orbitals), (), ((), ()))
    return {
        "basis": np.arange(functions) < sizes.functions[..., None],
        "orbitals": np.arange(orbitals) < sizes.orbitals[..., None],
    }


def work(problem: "Problem") -> float:
    """A build reads each stored number once or twice."""
    one_product = problem.guess.size * len(problem.overlap)
    return float(_BUILDS * (num_bytes(problem.energy) + _PRODUCTS * one_product))


def _in_one_structure(problem: "Problem", envelope: Envelope) -> "Problem":
    """A guess of zeros is the core guess, which a search tries only once."""
    host_parts = iter(envelope.host_parts)

    def join(part: Any) -> Any:
        if not isinstance(part, AbstractHostPart):
            return part
        members = next(host_parts)
        are_alike = all(tree.layout(other) == tree.layout(part) for other in members)
        return part if are_alike else part.among(members)

    energy = jax.tree.map(join, problem.energy, is_leaf=_is_closed(problem, AbstractHostPart))
    zeros = np.zeros(problem.guess.shape, problem.guess.dtype)
    missing = (zeros,) * (envelope.other_guesses - len(problem.other_guesses))
    guesses, coarse = problem.other_guesses + missing, problem.coarse or envelope.no_coarse
    return tree.replace(problem, energy=energy, other_guesses=guesses, coarse=coarse)


def _is_closed(problem: "Problem", also: Any = ()) -> Callable[[Any], bool]:
    """A test for the parts that cannot take zeros, and for those of the class `also`."""

    def is_closed(node: Any) -> bool:
        is_open = type(node) in (type(problem), *_TAKE_ZEROS) or isinstance(node, AbstractHostPart)
        is_other_module = isinstance(node, eqx.Module) and not is_open
        return node is _functional(problem) or is_other_module or isinstance(node, also)

    return is_closed


def _arrays(problem: "Problem") -> list[Any]:
    return list(filter(eqx.is_array, jax.tree.leaves(problem, _is_closed(problem))))


def _host_parts(problem: "Problem") -> list[AbstractHostPart]:
    parts = jax.tree.leaves(problem.energy, _is_closed(problem, AbstractHostPart))
    return [part for part in parts if isinstance(part, AbstractHostPart)]


def _functional(problem: "Problem") -> Any:
    return problem.energy.functional if type(problem.energy) is MeanField else None


def _name(part: Any) -> str:
    part = getattr(part, "func", part)  # within a `Partial`
    return (
        "None"
        if part is None
        else str(getattr(part, "name", getattr(part, "__name__", type(part).__name__)))
    )


def _name_terms(energy: Any) -> str:
    if type(energy) is not MeanField:
        return _name(energy)
    return " + ".join(map(_name, energy.terms)) + " with its own `xc`" * energy.replaceable
