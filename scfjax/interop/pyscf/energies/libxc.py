"""libxc's functionals in JAX: called point by point, with its own derivatives as the rules."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pyscf import dft

from ....core.derivatives import Operation, call_host
from ....core.scalars import Scalar
from ....trust.energies import AbstractGridFunctional, Sample

Variables = Float[Array, "*points spins variables"]
"""As many of ρ, the three components of ∇ρ, and τ as the functional needs."""

_Code = tuple[str, float | None]  # PySCF's name for a functional, and its ω
_STEP = 1e-4  # relative, for the derivatives that libxc lacks


class Semilocal(AbstractGridFunctional):
    """The part of a functional that is an integral over the grid, as PySCF evaluates it."""

    name: str = eqx.field(static=True)
    omega: float | None = eqx.field(static=True)

    def on_sample(self, sample: Sample) -> Float[Array, " points"]:
        rho, gradient, tau = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), sample)
        total = 2 // rho.shape[1]  # a single spin stands for both
        variables = total * _variables(self.name, rho, gradient, tau)
        return _derivatives(variables, xc=self.name, omega=self.omega, order=0)[0]


class LibXC(eqx.Module):
    """A functional of libxc, by PySCF's name for it, to use within one of your own.

    It is called as those of `scfjax.xc` are. Its `exact_exchange` is None unless it is a hybrid.
    """

    name: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        if dft.libxc.rsh_coeff(self.name)[0] or dft.libxc.is_nlc(self.name):
            raise ValueError(f"{self.name} has a range-separated or nonlocal part. Use `mf.xc`.")
        if dft.libxc.xc_type(self.name) not in ("LDA", "GGA", "MGGA"):
            raise ValueError(f"{self.name} has no part that depends on the density at a point.")

    @property
    def exact_exchange(self) -> float | None:
        return float(dft.libxc.hybrid_coeff(self.name)) or None

    def __call__(
        self, density: Float[Array, "2"], gradient: Float[Array, "2 3"], tau: Float[Array, "2"]
    ) -> Scalar:
        variables = _variables(self.name, density, gradient, tau)
        return _derivatives(variables, xc=self.name, omega=None, order=0)[0]


def _variables(name: str, rho: Array, gradient: Any, tau: Any) -> Variables:
    if (kind := dft.libxc.xc_type(name)) == "LDA":
        return rho[..., None]
    parts = [rho[..., None], gradient] + ([tau[..., None]] if kind == "MGGA" else [])
    return jnp.concatenate(parts, axis=-1)


@functools.partial(Operation, batches=True)
def _derivatives(variables: Variables, *, xc: str, omega: float | None, order: int) -> list[Array]:
    """The energy per volume and its derivatives up to `order`, with spins and variables merged."""
    *points, spins, count = variables.shape
    shapes = [(*points, *(spins * count,) * n) for n in range(order + 1)]
    on_host = functools.partial(_on_host, (xc, omega), order)
    return call_host(on_host, shapes, variables, label=f"{xc} {omega}")


@_derivatives.def_jvp
def _derivatives_jvp(primals: Any, tangents: Any, order: int, **code: Any) -> Any:
    tensors, points = _derivatives(*primals, order=order + 1, **code), primals[0].shape[:-2]
    changes = [
        jnp.sum(tensor * tangents[0].reshape(*points, *(1,) * n, -1), axis=-1)
        for n, tensor in enumerate(tensors[1:])
    ]
    return tensors[:-1], changes


def _on_host(code: _Code, order: int, variables: np.ndarray) -> list[np.ndarray]:
    points_last = np.moveaxis(variables.reshape(-1, *variables.shape[-2:]), 0, -1)
    tensors = derivatives_on_host(code, order, np.ascontiguousarray(points_last))
    return [np.moveaxis(x, -1, 0).reshape(variables.shape[:-2] + x.shape[:-1]) for x in tensors]


def derivatives_on_host(code: _Code, order: int, variables: np.ndarray) -> list[np.ndarray]:
    """The energy per volume and its derivatives up to `order`. Here the points come last."""
    (name, omega), (spins, count, points) = code, variables.shape
    if order > min(dft.libxc.max_deriv_order(name), 3):
        return [
            *derivatives_on_host(code, order - 1, variables),
            _by_differences(code, order, variables),
        ]
    given = variables if spins == 2 else variables[0]
    per_electron, *tensors = dft.numint.NumInt().eval_xc_eff(
        name, given, order, omega, dft.libxc.xc_type(name), spin=spins - 1
    )
    shapes = [(spins * count,) * n + (points,) for n in range(1, order + 1)]
    return [per_electron * variables[:, 0].sum(0), *map(np.reshape, tensors, shapes)]


def _by_differences(code: _Code, order: int, variables: np.ndarray) -> np.ndarray:
    """PySCF's libxc has no third derivative of some functionals, such as r2SCAN."""
    steps = _STEP * np.abs(variables)
    steps[:, 1:4] = np.linalg.norm(steps[:, 1:4], axis=1, keepdims=True)
    steps += 1e-100
    slopes = []
    for index in np.ndindex(variables.shape[:2]):
        step = np.zeros_like(variables)
        step[index] = steps[index]
        ahead, behind = (
            derivatives_on_host(code, order - 1, variables + s)[-1] for s in (step, -step)
        )
        slopes.append((ahead - behind) / (2 * steps[index]))
    return np.array(slopes)
