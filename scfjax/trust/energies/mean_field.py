"""The energy of a molecule as a sum of terms, with or without a density functional."""

import abc
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.algebra import epsilon, tree
from ...core.checks import require_function, require_shape
from ...core.scalars import Real, Scalar, as_leaf
from .base import AbstractEnergy, Matrices, occupancy
from .quadrature import Quadrature, Sample

Functional: TypeAlias = Callable[
    [Float[Array, "2"], Float[Array, "2 3"], Float[Array, "2"]], Scalar
]
"""The energy per volume at one point, from ρ, ∇ρ and τ of each spin."""

_BUILD_AGAIN = "Build it with `problem(mf, xc=functional)`."


def _as_pytree(functional: Any) -> Any:
    """So that a problem with a plain function in it can be an argument of `jax.jit`."""
    if not callable(functional):
        raise TypeError(f"A functional is a function, such as scfjax.xc.pbe; got {functional!r}.")
    is_plain = jax.tree_util.all_leaves([functional])
    return jax.tree_util.Partial(functional) if is_plain else functional


class AbstractGridFunctional(eqx.Module):
    """A functional that takes all points at once, and sees to closed shells and vacuum itself."""

    @abc.abstractmethod
    def on_sample(self, sample: Sample) -> Float[Array, " points"]:
        """The energy per volume."""


class Hybrid(eqx.Module):
    """A functional, and a share of exact exchange that is added to it."""

    functional: Functional = eqx.field(converter=_as_pytree)
    exact_exchange: Real | None = eqx.field(converter=as_leaf)

    def __call__(self, density: Array, gradient: Array, tau: Array) -> Scalar:
        return self.functional(density, gradient, tau)


def _example_point(dtype: Any = float) -> tuple[Array, Array, Array]:
    return jnp.ones(2, dtype), jnp.ones((2, 3), dtype), jnp.ones(2, dtype)


def _exact_exchange(functional: Any) -> Real | None:
    return getattr(functional, "exact_exchange", None)


def as_functional(functional: Any) -> Functional:
    """A user's functional, checked, and as a pytree that keeps its `exact_exchange`."""
    require_function("functional", functional, ("density", "gradient", "tau"), "scfjax.xc.pbe")
    pytree, share = _as_pytree(functional), _exact_exchange(functional)
    value = jax.eval_shape(lambda: functional(*_example_point()))
    require_shape("The functional, at one point,", value, ())
    if share is None:
        return pytree
    require_shape("The functional's `exact_exchange`", jnp.asarray(share), ())
    return pytree if pytree is functional else Hybrid(functional, share)


class MeanField(AbstractEnergy):
    """E = constant + Σ_spins Tr[H D] + Σ terms + ∫ f(ρ, ∇ρ, τ).

    Attributes:
        core: H, the one-electron Hamiltonian.
        constant: The repulsion of the nuclei.
        terms: The repulsion of the electrons, with any fixed share of exact exchange.
        quadrature: The grid for the integral.
        functional: f, or None.
        with_full_exchange: For an f with an attribute `exact_exchange`: what `terms` would be with
            all the exact exchange. That share of it takes their place.
        replaceable: False if `terms` hold a part of the functional, so that f must stay as it is.
    """

    core: Float[Array, "basis basis"] = eqx.field(converter=as_leaf)
    constant: Real = eqx.field(converter=as_leaf)
    terms: tuple[AbstractEnergy, ...]
    quadrature: Quadrature | None = None
    functional: Functional | AbstractGridFunctional | None = None
    with_full_exchange: tuple[AbstractEnergy, ...] | None = None
    replaceable: bool = eqx.field(default=True, static=True, kw_only=True)

    @property
    def quadratic(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.functional is None and all(term.quadratic for term in self.terms)

    def map_functions(self, wrap: Callable[..., Any], like: Matrices) -> "MeanField":
        if self.functional is None or isinstance(self.functional, AbstractGridFunctional):
            return self
        closed = wrap(self.functional, *_example_point(like.dtype))
        return tree.replace(self, functional=Hybrid(closed, _exact_exchange(self.functional)))

    def evaluate(self, density: Matrices) -> tuple[Scalar, Matrices]:
        energy, fock = self._over_terms(lambda term: term.evaluate(density))
        energy += self.constant + occupancy(density) * jnp.sum(self.core * density)
        if self.functional is None:
            return energy, fock + self.core
        integral, potential = self._exchange_correlation(density)
        return energy + integral, fock + self.core + potential

    def response(self, density: Matrices, change: Matrices) -> Matrices:
        response = self._over_terms(lambda term: term.response(density, change))
        if self.functional is None:
            return response
        return response + jax.jvp(self._exchange_correlation, (density,), (change,))[1][1]

    def with_functional(self, functional: Functional) -> "MeanField":
        """The same, with another f."""
        energy = tree.replace(self, functional=as_functional(functional))
        energy._check_functional()
        return energy

    def _check_functional(self) -> None:
        if not (self.replaceable or isinstance(self.functional, AbstractGridFunctional | None)):
            raise ValueError(f"This problem was built for the functional of `mf`. {_BUILD_AGAIN}")
        if _exact_exchange(self.functional) is not None and self.with_full_exchange is None:
            raise ValueError(
                "This functional has `exact_exchange`, but the problem was built for one without. "
                + _BUILD_AGAIN
            )

    def _over_terms(self, function: Callable[[AbstractEnergy], Any]) -> Any:
        def total(terms: Any) -> Any:
            return jax.tree.map(lambda *parts: tree.total(parts), *map(function, terms))

        self._check_functional()
        if (share := _exact_exchange(self.functional)) is None:
            return total(self.terms)
        none, full = total(self.terms), total(self.with_full_exchange)
        return jax.tree.map(lambda a, b: a + share * (b - a), none, full)

    def _exchange_correlation(self, density: Matrices) -> tuple[Scalar, Matrices]:
        """E_xc, and its part of F."""
        quadrature, functional = self.quadrature, self.functional
        assert quadrature is not None and functional is not None

        def integral(density: Matrices) -> Scalar:
            sample = quadrature.sample((density + density.mT) / 2)
            return jnp.sum(quadrature.weights.ravel() * _energy_density(functional, sample))

        energy, gradient = jax.value_and_grad(integral)(density)
        return energy, gradient / occupancy(density)


def _energy_density(functional: Any, sample: Sample) -> Float[Array, " points"]:
    if isinstance(functional, AbstractGridFunctional):
        return functional.on_sample(sample)
    if sample.gradient is None:
        raise ValueError(f"This problem was built for an LDA, and has no gradients. {_BUILD_AGAIN}")
    rho, gradient, tau = jax.tree.map(lambda x: jnp.broadcast_to(x, (2, *x.shape[1:])), sample)
    # Powers of the density have no finite slope at zero, so the functional never sees that.
    floor = 1e-15 if epsilon(rho) < 1e-10 else 1e-8
    present = rho > floor
    rho, gradient = jnp.where(present, rho, floor), jnp.where(present[:, None], gradient, floor**2)
    tau = jnp.where(present & (tau > floor**2), tau, floor**2)
    values = jax.vmap(functional, -1)(rho, gradient, tau)
    require_shape("The functional, at one point,", jax.eval_shape(lambda: values[0]), ())
    return jnp.where(present[0] | present[1], values, 0)
