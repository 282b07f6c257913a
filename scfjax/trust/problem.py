"""Minimise E(D) subject to DSD = D and Tr DS = N (Francisco, Martínez and Martínez 2006, Eq. 1)."""

import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.algebra import Closure, cast, real_dtype, require_full_precision, tree
from ..core.ensembles import AbstractPaddable, Trait
from ..core.loop import solver_jit
from ..core.scalars import Real, Scalar, as_leaf, is_traced
from . import padding
from .energies import (
    AbstractEnergy,
    CoarseIntegrals,
    Functional,
    FunctionEnergy,
    Matrices,
    MeanField,
)
from .orbitals import Frame, Irreps, PaddedFrame, Sizes


def as_count(electrons: Any) -> float | None:
    """A leaf, so that it may differ within an ensemble; but not one that the user traces."""
    return None if electrons is None else float(electrons)


class Smearing(eqx.Module):
    """Fermi-Dirac occupations. The attributes are those of `ThermalMap`."""

    temperature: Real = eqx.field(converter=as_leaf)
    fix_spin: bool = eqx.field(default=True, static=True)
    electrons: Real | None = eqx.field(default=None, converter=as_count)


class Problem(AbstractPaddable):
    """An energy over idempotent density matrices.

    Args:
        overlap: S, symmetric and positive semidefinite. Directions in which it is nearly
            singular are left out, unless it is traced.
        electrons: An even number for a closed shell: D is one matrix, with half that trace. Or
            a pair, up and down: D is a stack of two.
        energy: A differentiable function of D, or an `AbstractEnergy`.
        fock: A function that gives the Fock matrix: ∇E/2 for a closed shell, ∇E otherwise. With
            None it is found by differentiation.
        shared_orbitals: Give both spins the same orbitals, as in ROHF.
        guess: The default starting D, which need not be idempotent. With None it is zero, which
            gives the core guess.
        guess_is_state: Whether the guess is a state to stay in, such as converged orbitals. If it
            is not, or there is none, `Auto` also tries other electrons in the `irreps`.
        other_guesses: More starts for `Search`, each like `guess`.
        span: Columns that span the part of the basis to work in, in place of the automatic choice.
        float64: Solve in float64 even if JAX's x64 setting is off.
        irreps: The name of the irreducible representation of each column of `span`, or without
            one of each basis function. Each orbital then stays within one irrep, unless the
            Hamiltonian breaks the symmetry.
        irrep_electrons: The electrons in some of the irreps, by name: a number, or up and down.
        symmetric_core: A core Hamiltonian that counts as symmetric, though its geometry is rounded.
            Only what `energy.core` adds to it can break the symmetry.
        sites: The atom of each basis function, as a number from 0, for `Search`. By default each
            function is a site of its own.
        smearing: A `Smearing`, for the minimum of the free energy over fractional occupations.
        coarse: What `Auto`'s `CoarseResponse` needs to save builds. `interop.pyscf` supplies it.
    """

    overlap: Float[Array, "basis basis"]
    energy: AbstractEnergy
    guess: Matrices
    other_guesses: tuple[Matrices, ...]
    span: Float[Array, "basis orbitals"]
    sites: Float[Array, " basis"]  # as floats, so that `jax.grad` takes a whole problem
    smearing: Smearing | None
    irreps: Irreps | None
    symmetric_core: Float[Array, "basis basis"] | None
    sizes: Sizes | None  # if it is padded
    coarse: CoarseIntegrals | None
    most_occupied: tuple[int, ...] = eqx.field(static=True)
    shared_orbitals: bool = eqx.field(static=True)
    float64: bool = eqx.field(static=True)
    searches_irreps: bool = eqx.field(static=True)

    def __init__(
        self,
        overlap: ArrayLike,
        electrons: int | tuple[int, int],
        energy: AbstractEnergy | Callable[[Array], Scalar],
        fock: Callable[[Array], Array] | None = None,
        *,
        shared_orbitals: bool = False,
        guess: ArrayLike | None = None,
        guess_is_state: bool = True,
        other_guesses: Sequence[ArrayLike] = (),
        span: ArrayLike | None = None,
        float64: bool = False,
        irreps: Sequence[Hashable] | None = None,
        irrep_electrons: Mapping[Any, int | tuple[int, int]] | None = None,
        symmetric_core: ArrayLike | None = None,
        sites: Sequence[int] | None = None,
        smearing: Smearing | None = None,
        coarse: CoarseIntegrals | None = None,
    ) -> None:
        self.overlap = _real("overlap", overlap)
        if self.overlap.ndim != 2 or self.overlap.shape[0] != self.overlap.shape[1]:
            raise ValueError(f"`overlap` must be a square matrix, got shape {self.overlap.shape}.")
        automatic: Any = _independent_span(self.overlap)
        if irreps is not None:
            automatic = np.eye(len(self.overlap), dtype=self.overlap.dtype)
        self.span = _real("span", automatic if span is None else span)
        self.most_occupied, self.sizes = _count_occupied(electrons, self.span.shape[1]), None
        self.shared_orbitals = shared_orbitals and len(self.occupied) == 2
        if not callable(energy) and not isinstance(energy, AbstractEnergy):
            raise TypeError(f"`energy` must be a function of the density matrix, got {energy!r}.")
        self.energy = energy if isinstance(energy, AbstractEnergy) else FunctionEnergy(energy, fock)
        shape = (len(self.occupied), *self.overlap.shape)
        zeros: Any = np.zeros(shape, self.overlap.dtype)
        self.guess = zeros if guess is None else self.add_spin_axis(guess)
        self.other_guesses = tuple(map(self.add_spin_axis, other_guesses))
        self.float64, self.smearing, self.coarse = float64, smearing, coarse
        self.sites = _sites(sites, len(self.overlap)).astype(self.overlap.dtype)
        self.irreps = self._make_irreps(irreps, irrep_electrons or {})
        are_free = self.irreps is not None and self.irreps.several_are_free
        self.searches_irreps = are_free and (guess is None or not guess_is_state)
        self.symmetric_core = (
            None if symmetric_core is None else _real("symmetric_core", symmetric_core)
        )

    def _make_irreps(self, names: Any, electrons: Mapping[Any, Any]) -> Irreps | None:
        if names is None:
            if electrons:
                raise ValueError("`irrep_electrons` needs `irreps`.")
            return None
        if len(names) != self.span.shape[1]:
            raise ValueError(f"There are {len(names)} `irreps` for {self.span.shape[1]} functions.")
        irreps = Irreps.from_names(list(names), electrons, self.occupied)
        if not is_traced((self.span, self.overlap)):
            overlap = np.asarray(self.span).T @ np.asarray(self.overlap) @ np.asarray(self.span)
            if np.abs(overlap - irreps.within(overlap)).max() > 1e-3 * np.abs(overlap).max():
                raise ValueError("Functions of different `irreps` overlap, so those are no irreps.")
        return irreps

    @property
    def occupied(self) -> tuple[Any, ...]:
        """The occupied orbitals of each spin. In a padded ensemble they are arrays."""
        return self.most_occupied if self.sizes is None else self.sizes.occupied

    @property
    def dtype(self) -> np.dtype:
        return real_dtype(self.overlap)

    def with_field(self, field: ArrayLike, operator: ArrayLike) -> "Problem":
        """The same problem, with Σ `field` × `operator` added to the core Hamiltonian.

        Args:
            field: A number or an array of them, which may be traced.
            operator: A real symmetric matrix for each. For an electric field these are the
                `interop.pyscf.dipole_integrals`. The field's energy with the nuclei is left out.
        """
        core = getattr(self.energy, "core", None)
        if core is None:
            raise TypeError("This energy has no `core` Hamiltonian. Add the field in its function.")
        # NumPy keeps float64 while JAX's x64 setting is off.
        xp: Any = jnp if is_traced((field, operator, core)) else np
        strengths, matrices = xp.asarray(field), xp.asarray(operator)
        if matrices.shape != (shape := strengths.shape + self.overlap.shape):
            raise ValueError(
                f"For this field `operator` must have shape {shape}, not {matrices.shape}."
            )
        core = xp.asarray(core) + xp.tensordot(strengths, matrices, strengths.ndim)
        return tree.replace(self, energy=tree.replace(self.energy, core=core))

    def with_functional(self, functional: Functional) -> "Problem":
        """The same problem with another density functional, whose numbers may be traced.

        It must come from `interop.pyscf.problem(mf, xc=...)`, whose integrals and grid it keeps.
        """
        if not isinstance(self.energy, MeanField) or self.energy.quadrature is None:
            raise ValueError(
                "This problem has no grid. Build it with `problem(mf, xc=functional)`."
            )
        energy = self.energy.with_functional(functional)
        coarse = self.coarse and self.coarse.for_functional(functional)
        return tree.replace(self, energy=energy, coarse=coarse)

    def with_start(self, density: ArrayLike) -> "Problem":
        """The same problem, whose guess is this D, a state to stay in."""
        return tree.replace(self, guess=self.add_spin_axis(density), searches_irreps=False)

    def add_spin_axis(self, density: Any) -> Matrices:
        """A user's D with a leading spin axis."""
        density, spins = _real("The density matrix", density), len(self.occupied)
        expected = self.overlap.shape if spins == 1 else (2, *self.overlap.shape)
        if density.shape != expected:
            raise ValueError(
                f"The density matrix has shape {density.shape}; it must be {expected}."
            )
        return density.reshape(spins, *self.overlap.shape)

    def drop_spin_axis(self, array: Array) -> Array:
        """The reverse: no spin axis where there is only one entry."""
        return array[0] if array.shape[0] == 1 else array

    def check_core(self) -> "Problem":
        """A field may have changed `energy.core` since the problem was made.

        A traced one that is not symmetric gets a guess of NaN, which fails the solve.
        """
        core, size = getattr(self.energy, "core", None), len(self.overlap)
        if core is None or not eqx.is_array(core):
            return self
        if jnp.iscomplexobj(core):
            raise ValueError("`energy.core` is complex, and only real matrices are supported.")
        if core.shape not in ((size, size), (len(self.occupied), size, size)):
            raise ValueError(
                f"`energy.core` has shape {core.shape}, but the basis {size} functions."
            )
        xp = jnp if is_traced(core) else np
        noise = np.finfo(self.dtype).eps ** 0.5 * xp.abs(core).max()
        is_skew = xp.abs(xp.asarray(core) - xp.asarray(core).mT).max() > noise
        if is_traced(core):
            return tree.replace(self, guess=jnp.where(is_skew, jnp.nan, self.guess))
        if is_skew:
            raise ValueError("`energy.core` is not symmetric.")
        return self

    def frame(self) -> Frame:
        kind = self.shared_orbitals, self.energy.quadratic
        if self.sizes is not None:
            return _make_frame(PaddedFrame, self.overlap, self.span, self.sizes, *kind)
        irreps = self.irreps and tree.replace(self.irreps, hold=None)
        return _make_frame(Frame, self.overlap, self.span, self.occupied, *kind, irreps)

    def map_functions(self, wrap: Callable[..., Any]) -> "Problem":
        return tree.replace(self, energy=self.energy.map_functions(wrap, self.guess))

    def traceable(self) -> "Problem":
        """The problem in its working precision, with all that its energy depends on as leaves."""
        return cast(self, self.dtype).map_functions(Closure)

    def masks(self) -> dict[str, Any]:
        """Which of the `"basis"` functions and of the `"orbitals"` are real, and no padding."""
        return padding.masks(self)

    def traits(self) -> dict[str, Trait]:
        return padding.traits(self)

    @classmethod
    def envelope(cls, members: Sequence["Problem"]) -> padding.Envelope:
        return padding.envelope(members)

    def pad_to(self, envelope: padding.Envelope) -> "Problem":
        return padding.pad_problem(self, envelope)

    def work(self) -> float:
        return padding.work(self)


@solver_jit
def _make_frame(kind: Callable[..., Frame], overlap: Array, span: Array, *rest: Any) -> Frame:
    return kind(*cast((overlap, span), real_dtype(overlap)), *rest)


def _real(name: str, value: Any) -> Any:
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} is complex, and only real matrices are supported.")
    require_full_precision(name, array)
    if not is_traced(array) and not np.all(np.isfinite(array)):
        raise ValueError(f"{name} holds NaN or infinity.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _sites(sites: Sequence[int] | None, size: int) -> Any:
    if sites is None:
        return np.arange(size)
    if np.shape(sites) != (size,):
        raise ValueError(f"`sites` must name an atom for each of the {size} basis functions.")
    return np.unique(sites, return_inverse=True)[1]


def _independent_span(overlap: Any) -> Any:
    if is_traced(overlap):
        return np.eye(overlap.shape[0], dtype=overlap.dtype)
    noise = float(np.finfo(overlap.dtype).eps) ** 0.5
    matrix = np.asarray(overlap, float)
    if np.abs(matrix - matrix.T).max() > noise * np.abs(matrix).max():
        raise ValueError("`overlap` is not symmetric.")
    lengths = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    values, vectors = np.linalg.eigh(matrix / np.outer(lengths, lengths))
    if values[0] < -noise:
        raise ValueError(
            f"`overlap` is not positive semidefinite: scaled to a unit diagonal, it has the "
            f"eigenvalue {values[0]:.3g}."
        )
    keep = values > noise
    return (vectors[:, keep] / np.sqrt(values[keep]) / lengths[:, None]).astype(overlap.dtype)


def _count_occupied(electrons: Any, orbitals: int) -> tuple[int, ...]:
    counts = tuple(electrons) if isinstance(electrons, tuple | list) else (electrons,)
    whole = all(isinstance(n, numbers.Integral) and int(n) >= 0 for n in counts)
    if not whole or len(counts) not in (1, 2) or sum(counts) == 0:
        raise ValueError(
            f"`electrons` must be a positive whole number, or a pair for up and down; got "
            f"{electrons!r}."
        )
    if len(counts) == 1 and counts[0] % 2:
        raise ValueError(f"A closed shell cannot have {counts[0]} electrons. Give (up, down).")
    occupied = tuple(int(n) * len(counts) // 2 for n in counts)
    if max(occupied) > orbitals:
        raise ValueError(
            f"{electrons} electrons need {max(occupied)} orbitals, but the basis has only "
            f"{orbitals} independent functions."
        )
    return occupied
