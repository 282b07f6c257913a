"""libxc's functionals in JAX: called point by point, with its own derivatives as the rules."""

import dataclasses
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
from ....trust.energies.mean_field import AbstractGridFunctional
from ....trust.energies.quadrature import Sample

Variables = Float[Array, "*points spins variables"]
"""As many of ρ, the three components of ∇ρ, and τ as the functional needs."""

_COUNTS = {"LDA": 1, "GGA": 4, "MGGA": 5}
_STEP = 1e-4  # relative, for the derivatives that libxc lacks


@dataclasses.dataclass(frozen=True)
class _Code:
    name: str
    omega: float | None

    @property
    def label(self) -> str:
        return f"{self.name} {self.omega}"

    @property
    def kind(self) -> str:
        return dft.libxc.xc_type(self.name)


class Semilocal(AbstractGridFunctional):
    """The part of a functional that is an integral over the grid, as PySCF evaluates it."""

    name: str = eqx.field(static=True)
    omega: float | None = eqx.field(static=True)

    def on_sample(self, sample: Sample) -> Float[Array, " points"]:
        rho, gradient, tau = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), sample)
        code = _Code(self.name, self.omega)
        variables = _variables(code, rho, gradient, tau) * (2 // rho.shape[1])  # one is the total
        return _derivatives(variables, code=code, order=0)[0]


class LibXC(eqx.Module):
    """A functional of libxc, by PySCF's name for it, to use within one of your own.

    It is called as those of `scfjax.xc` are. Its `exact_exchange` is None unless it is a hybrid.
    """

    name: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        if dft.libxc.rsh_coeff(self.name)[0] or dft.libxc.is_nlc(self.name):
            raise ValueError(f"{self.name} has a range-separated or nonlocal part. Use `mf.xc`.")
        if dft.libxc.xc_type(self.name) not in _COUNTS:
            raise ValueError(f"{self.name} has no part that depends on the density at a point.")

    @property
    def exact_exchange(self) -> float | None:
        return float(dft.libxc.hybrid_coeff(self.name)) or None

    def __call__(
        self, density: Float[Array, "2"], gradient: Float[Array, "2 3"], tau: Float[Array, "2"]
    ) -> Scalar:
        code = _Code(self.name, None)
        return _derivatives(_variables(code, density, gradient, tau), code=code, order=0)[0]


def _variables(code: _Code, rho: Array, gradient: Any, tau: Any) -> Variables:
    if code.kind == "LDA":
        return rho[..., None]
    parts = [rho[..., None], gradient] + ([tau[..., None]] if code.kind == "MGGA" else [])
    return jnp.concatenate(parts, axis=-1)


@functools.partial(Operation, batches=True)
def _derivatives(variables: Variables, *, code: _Code, order: int) -> list[Array]:
    """The energy per volume and its derivatives up to `order`, with spins and variables merged."""
    *points, spins, count = variables.shape
    shapes = [(*points, *(spins * count,) * n) for n in range(order + 1)]
    on_host = functools.partial(_on_host, code, order)
    return call_host(on_host, shapes, variables, label=code.label)


@_derivatives.def_jvp
def _derivatives_jvp(primals: Any, tangents: Any, code: _Code, order: int) -> Any:
    tensors, points = _derivatives(*primals, code=code, order=order + 1), primals[0].shape[:-2]
    changes = [
        jnp.sum(tensor * tangents[0].reshape(*points, *(1,) * n, -1), axis=-1)
        for n, tensor in enumerate(tensors[1:])
    ]
    return tensors[:-1], changes


def _on_host(code: _Code, order: int, variables: np.ndarray) -> list[np.ndarray]:
    points_last = np.moveaxis(variables.reshape(-1, *variables.shape[-2:]), 0, -1)
    tensors = _tensors(code, order, np.ascontiguousarray(points_last))
    return [np.moveaxis(x, -1, 0).reshape(variables.shape[:-2] + x.shape[:-1]) for x in tensors]


def _tensors(code: _Code, order: int, variables: np.ndarray) -> list[np.ndarray]:
    spins, count, points = variables.shape
    if order > min(dft.libxc.max_deriv_order(code.name), 3):
        return [*_tensors(code, order - 1, variables), _by_differences(code, order, variables)]
    given = variables if spins == 2 else variables[0]
    per_electron, *tensors = dft.numint.NumInt().eval_xc_eff(
        code.name, given, order, code.omega, code.kind, spin=spins - 1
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
        ahead, behind = (_tensors(code, order - 1, variables + s)[-1] for s in (step, -step))
        slopes.append((ahead - behind) / (2 * steps[index]))
    return np.array(slopes)
