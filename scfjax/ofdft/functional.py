"""The total energy functional, and the problem that it makes of a system."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..core.algebra import cast, tree
from ..core.checks import require_instance
from ..core.ensembles import AbstractPaddable, Trait
from ..core.scalars import Real, Scalar
from ..core.user_code import program_key
from ..planewave import AbstractPseudopotential, Density, Grid, Ions, System, ions
from ..planewave.density import require_scalar_energy
from ..planewave.grid import Field
from ..planewave.pseudopotentials.provenance import AUTO, common_functional
from ..planewave.system import require_local, sharing_grid
from ..planewave.xc import XC_FUNCTIONALS, xc_functional
from .kinetic import WGC99, AbstractKinetic, Enhancement
from .terms import AbstractTerm, FunctionTerm, Hartree, as_term, density_shape
from .thermal import Thermal

Term = AbstractTerm | Callable[[Density], Scalar]


class _BuiltInXC(AbstractTerm):
    name: str = eqx.field(static=True)

    def energy(self, density: Density, prepared: None) -> Scalar:
        return XC_FUNCTIONALS[self.name](density)

    def workspace(self) -> float:
        return 20 if self.name == "PBE" else 4


class Functional(eqx.Module):
    """E = kinetic + Hartree + exchange-correlation + ion-electron + ion-ion + your own terms.

    Args:
        kinetic: A kinetic functional. The default is `WGC99()`.
        xc: `"LDA"` (Perdew-Zunger), `"PBE"`, a term of your own, or None. By default that which
            the pseudopotentials were made for, or the LDA if they do not tell.
        extra: More terms, by name. Each is an `AbstractTerm`, or a function from a `Density`
            to an energy in Hartree.
        temperature: The electrons' kT in Hartree. It adds the term `"thermal"`, which turns
            T_TF into the free energy of the uniform gas, and E into a free energy.
    """

    terms: dict[str, AbstractTerm]
    key: Hashable = eqx.field(static=True, repr=False)

    def __init__(
        self,
        kinetic: Term | None = None,
        xc: str | Term | None = AUTO,
        extra: Mapping[str, Term] | None = None,
        temperature: Real | None = None,
    ) -> None:
        terms = {
            "kinetic": as_term("kinetic", WGC99() if kinetic is None else kinetic),
            "hartree": Hartree(),
        }
        if isinstance(xc, str):
            terms["xc"] = _BuiltInXC(xc if xc == AUTO else xc_functional(xc).__name__.upper())
        elif xc is not None:
            terms["xc"] = as_term("xc", xc)
        if temperature is not None:
            terms["thermal"] = Thermal(temperature)
        for name, term in (extra or {}).items():
            if name in (*terms, "ion_electron", "ion_ion"):
                raise ValueError(f"The name {name!r} is taken by a built-in term.")
            terms[name] = as_term(name, term)
        self.terms, self.key = terms, None

    @property
    def kinetic(self) -> AbstractTerm:
        return self.terms["kinetic"]

    @property
    def has_extra_terms(self) -> bool:
        return bool(self.terms.keys() - {"kinetic", "hartree", "xc", "thermal"})

    @property
    def xc_name(self) -> str:
        """Empty unless it is a built-in one."""
        return xc.name if isinstance(xc := self.terms.get("xc"), _BuiltInXC) else ""


def functional_for(system: System, functional: Functional | AbstractKinetic | None) -> Functional:
    """What a solve of this system takes.

    An `xc` that the user left open becomes that of the pseudopotentials. The `user_code_key` keeps
    jit from taking a program that was traced when the user's variables had other values.
    """
    functional = as_functional(functional)
    terms = dict(functional.terms)
    if functional.xc_name == AUTO:
        terms["xc"] = _BuiltInXC(common_functional(system.pseudopotentials, "LDA"))
    return tree.replace(functional, terms=terms, key=user_code_key(system, functional))


def user_code_key(system: System, functional: Functional) -> Hashable:
    """Stands for what the user's own terms and potentials compute now. None if there are none."""
    terms = [term for term in functional.terms.values() if _is_users(term)]
    potentials = [name for name, own in system.pseudopotentials.items() if _has_users(own)]

    def evaluate(terms: list[AbstractTerm], system: System) -> Any:
        grid, phi = system.grid, jnp.ones(density_shape(system), system.dtype)
        energies = [t.energy(Density(grid, phi * phi, phi), t.prepare(system)) for t in terms]
        return energies, [system.pseudopotentials[name](grid.q) for name in potentials]

    return program_key(evaluate, terms, system) if terms or potentials else None


def _is_users(part: Any) -> bool:
    is_ours = type(part).__module__.startswith("scfjax.")
    return not is_ours or isinstance(part, FunctionTerm | Enhancement)


def _has_users(potential: AbstractPseudopotential) -> bool:
    """One potential may hold others, as a padded one does."""
    parts = jax.tree.leaves(potential, is_leaf=lambda x: isinstance(x, eqx.Module) and _is_users(x))
    return any(isinstance(part, eqx.Module) for part in parts)


def as_functional(functional: Functional | AbstractKinetic | None) -> Functional:
    """A kinetic functional alone stands for itself with the default `xc`."""
    if functional is None or isinstance(functional, AbstractKinetic):
        return Functional(functional)
    require_instance("functional", functional, Functional, "ofdft.Functional(ofdft.WT(), 'LDA')")
    return functional


class Problem(AbstractPaddable):
    """A system and a functional, with everything that does not depend on the density.

    The variable is φ, with ρ = φ². Its shape is the grid's, with a leading 2 if there is spin.

    Attributes:
        electrons: ∫φ² for each spin, shaped to broadcast against φ.
        setup_ffts: The transforms that preparing took.
    """

    system: System
    grid: Grid
    terms: dict[str, AbstractTerm]
    prepared: dict[str, Any]
    ions: Ions
    electrons: Array
    setup_ffts: float = eqx.field(static=True)
    key: Hashable = eqx.field(default=None, static=True, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return density_shape(self.system)

    @property
    def mean_density(self) -> Scalar:
        return self.system.num_electrons / self.grid.volume

    @property
    def uniform(self) -> Field:
        """φ of the uniform density."""
        return jnp.broadcast_to(jnp.sqrt(self.electrons / self.grid.volume), self.shape)

    def energies(self, phi: Field) -> tuple[dict[str, Scalar], Scalar]:
        """Each term of the energy, and the von Weizsäcker part of the kinetic term."""
        density = Density(self.grid, phi * phi, phi)
        energies, bosonic = {}, jnp.zeros((), phi.dtype)
        for name, term in self.terms.items():
            if name == "kinetic" and isinstance(term, AbstractKinetic):
                bosonic, pauli = term.parts(density, self.prepared[name])
                energies[name] = bosonic + pauli
            else:
                seen = density.with_core(self.ions.core) if name == "xc" else density
                energies[name] = term.energy(seen, self.prepared[name])
            require_scalar_energy(f"The term {name!r}", energies[name])
            energies[name] = jnp.asarray(energies[name], phi.dtype)
        energies["ion_electron"] = self.grid.inner(self.ions.potential, density.rho)
        return energies | {"ion_ion": self.ions.energy}, bosonic

    def energy(self, phi: Field) -> Scalar:
        """The total energy in Hartree, for any φ, normalised or not."""
        return tree.total(self.energies(phi)[0])

    def traits(self) -> dict[str, Trait]:
        layout = tree.layout((self.terms, self.prepared))
        advice = "Give them one functional, or stack the systems and prepare under `vmap`."
        traits = self.system.traits() | {"terms": Trait(layout, advice)}  # pyright: ignore[reportArgumentType]
        return {name: trait for name, trait in traits.items() if name != "made_for"}

    @classmethod
    def envelope(cls, members: Sequence[Self]) -> Any:
        has_core = any(own.ions.core is not None for own in members)
        ffts = max(own.setup_ffts for own in members)
        key = frozenset(own.key for own in members)
        return System.envelope([own.system for own in members]), has_core, ffts, key

    def pad_to(self, envelope: Any) -> Self:
        (of_system, has_core, ffts, key), fields = envelope, self.ions
        if has_core and fields.core is None:
            fields = tree.replace(fields, core=jnp.zeros_like(fields.potential))
        return tree.replace(
            self, system=self.system.pad_to(of_system), ions=fields, setup_ffts=ffts, key=key
        )

    def masks(self) -> dict[str, Bool[Array | np.ndarray, "..."]]:
        return self.system.masks()

    def work(self) -> float:
        return self.system.work()


def problem(system: System, functional: Functional | AbstractKinetic | None = None) -> Problem:
    """Prepare to minimise `functional` for `system`; `minimise` does this for you."""
    return prepare(system, functional_for(system, functional))


def require_stated_spin(moments: Sequence[float] | None, magnetisation: Real | None) -> None:
    """Initial moments are only a first guess, so it would be wrong to hold their sum fixed."""
    if magnetisation is None and moments is not None:
        raise ValueError(
            "The atoms have initial magnetic moments, but orbital-free DFT has spin only at a "
            f"fixed total. Pass magnetisation={sum(moments):g}, or for no spin call "
            "`atoms.set_initial_magnetic_moments(None)`."
        )


@eqx.filter_jit
def prepare(system: System, functional: Functional) -> Problem:
    """The problem, for what `functional_for` has returned."""
    require_local(system.pseudopotentials, "Orbital-free DFT needs a local pseudopotential.")
    require_stated_spin(system.initial_moments, system.magnetisation)
    system, terms = cast((system, functional.terms), system.dtype)
    sharing = sharing_grid(system, grid := system.grid)
    for name, term in terms.items():
        if isinstance(term, Enhancement):
            terms[name] = term.with_closure_as_leaves(grid.dtype)
    fields = ions(sharing)
    prepared = {name: term.prepare(sharing) for name, term in terms.items()}
    electrons = jnp.asarray(system.num_electrons, grid.dtype)
    if system.magnetisation is not None:
        by_spin = (electrons + jnp.array([1, -1]) * system.magnetisation) / 2
        # An empty channel keeps a trace of charge, so that it still has a direction.
        electrons = jnp.maximum(by_spin, 1e-12 * electrons)
    prepared, fields = grid.spread((prepared, fields))
    electrons, ffts = electrons[..., None, None, None], float(fields.num_ffts(system))
    return Problem(system, grid, terms, prepared, fields, electrons, ffts, functional.key)
