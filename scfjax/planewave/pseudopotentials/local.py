"""Local pseudopotentials, in reciprocal space and atomic units."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.algebra import divide, pointwise
from ...core.checks import require_shape
from ...core.scalars import Real, as_leaf, number
from .. import splines


class AbstractPseudopotential(eqx.Module):
    """A spherical potential V(q) = -4πZ/q² + `short_range`(q), with Z the `valence`."""

    valence: eqx.AbstractVar[Real]

    @abc.abstractmethod
    def short_range(self, q: Array) -> Array:
        """V(q) + 4πZ/q² in Hartree bohr³, which is finite at q = 0."""

    def core_charge(self, q: Array) -> Array | None:
        """The transform of a core density for exchange and correlation, in electrons, if any."""
        return None

    def __call__(self, q: Array) -> Array:
        """V(q). At q = 0 the Coulomb part is dropped and the finite rest is kept."""
        short_range = self.short_range(q)
        if jnp.ndim(short_range) > 0:  # A constant will do.
            require_shape(f"`{type(self).__name__}.short_range`", short_range, jnp.shape(q))
        return short_range - divide(4 * jnp.pi * self.valence, q * q)


class GoodwinNeedsHeine(AbstractPseudopotential):
    """The potential of Goodwin, Needs and Heine (1990). The defaults are for aluminium.

    V(q) = -(4π/q²) [(Z - AR) cos qR + (A/q) sin qR] exp(-(q/q_c)⁶), with A the `depth`,
    R the `radius` and q_c the `q_cut`.
    """

    valence: Real = number(3.0)
    depth: Real = number(0.1107)
    radius: Real = number(1.150)
    q_cut: Real = number(3.5)

    def short_range(self, q: Array) -> Array:
        return _goodwin_needs_heine(q, self.valence, self.depth, self.radius, self.q_cut)


@pointwise
def _goodwin_needs_heine(q: Array, valence: Real, depth: Real, radius: Real, q_cut: Real) -> Array:
    # (1 - cos x)/x² and (1 - sin x / x)/x², by their series where they would cancel.
    is_small, x2 = q * radius < 0.2, (q * radius) ** 2
    x = jnp.where(is_small, 1, q * radius)
    inverse = 1 / x
    versine, defect = 2 * (jnp.sin(x / 2) * inverse) ** 2, (1 - jnp.sin(x) * inverse) * inverse**2
    weights = valence - depth * radius, depth * radius
    series = 0.0
    for k in range(4, -1, -1):
        term = weights[0] / math.factorial(2 * k + 2) + weights[1] / math.factorial(2 * k + 3)
        series = term - x2 * series
    core = radius**2 * jnp.where(is_small, series, weights[0] * versine + weights[1] * defect)
    lost = jnp.expm1(-((q / q_cut) ** 6))
    return 4 * jnp.pi * (core * (1 + lost) - divide(valence * lost, q * q))


class AppelbaumHamann(AbstractPseudopotential):
    """The potential of Appelbaum and Hamann (1973). The defaults are for silicon.

    V(r) = -Z erf(√a r)/r + (v1 + v2 r²) exp(-a r²), with a the `exponent`.
    """

    valence: Real = number(4.0)
    exponent: Real = number(0.6102)
    v1: Real = number(3.042)
    v2: Real = number(-1.372)

    def short_range(self, q: Array) -> Array:
        a = self.exponent
        x = q * q / (4 * a)
        screened = jnp.pi * self.valence / a * divide(-jnp.expm1(-x), x, 1.0)
        core = (jnp.pi / a) ** 1.5 * (self.v1 + self.v2 * (1.5 - x) / a)
        return screened + core * jnp.exp(-x)


class Tabulated(AbstractPseudopotential):
    """A potential given as a table, as `read_norm_conserving` makes it.

    Attributes:
        valence: The ion's charge.
        spacing: The step in q between entries, in 1/bohr.
        values: V(q) + 4πZ/q² from q = 0 on, in Hartree bohr³.
        element: The chemical symbol, if known.
        source: Where the table came from, for messages.
        core: The transform of the core density on the same q, or None.
        made_for: A functional such as `"PBEsol"`, if known. A solve with another warns.
    """

    valence: Real = eqx.field(converter=as_leaf)
    spacing: Real = eqx.field(converter=as_leaf)
    values: Float[Array, " n"] = eqx.field(converter=as_leaf)
    element: str | None = eqx.field(default=None, static=True)
    source: str = eqx.field(default="the table", static=True)
    core: Float[Array, " n"] | None = eqx.field(default=None, converter=as_leaf)
    made_for: str | None = eqx.field(default=None, static=True)

    @property
    def q_max(self) -> Real:
        return self.spacing * (self.values.shape[-1] - 1)

    def short_range(self, q: Array) -> Array:
        """Past the end of the table V(q) is zero, as in PROFESS."""
        inside = splines.interpolate(jnp.asarray(self.values), q / self.spacing)
        return jnp.where(q <= self.q_max, inside, divide(4 * jnp.pi * self.valence, q * q))

    @property
    def tail(self) -> float:
        """The largest |V(q)| in the last twentieth of the table, over the Coulomb potential."""
        values = np.asarray(self.values)
        q = float(self.spacing) * np.arange(values.size)
        shares = values * q**2 / (4 * math.pi * float(self.valence)) - 1
        return float(np.abs(shares[-1 - values.size // 20 :]).max())

    def core_charge(self, q: Array) -> Array | None:
        if self.core is None:
            return None
        return splines.interpolate(jnp.asarray(self.core), q / self.spacing) * (q <= self.q_max)

    @classmethod
    def from_radial(
        cls,
        r: np.ndarray,
        potential: np.ndarray,
        valence: float,
        element: str | None = None,
        source: str = "the table",
        core: np.ndarray | None = None,
    ) -> "Tabulated":
        """Transform V(r) and any core density, on an increasing mesh in bohr, out to 100/bohr."""
        spacing, values = _radial_transform(r, potential, valence)
        core = None if core is None else _radial_transform(r, core, 0.0)[1]
        return cls(valence, spacing, values, element, source, core)  # pyright: ignore[reportArgumentType]


def _radial_transform(r: np.ndarray, f: np.ndarray, charge: float) -> tuple[float, np.ndarray]:
    """The step in q, and the Fourier transform of f + `charge`/r, cut at 20 bohr."""
    from scipy.fft import dst
    from scipy.interpolate import CubicSpline

    # Far out, r V + Z is the file's rounding, and the weight r would magnify it.
    reach, step, count = min(r[-1], 20.0), 0.005, 2**17
    fine = step * np.arange(1, count)
    inside = fine[fine <= reach]
    excess = np.zeros(count - 1)
    excess[: inside.size] = inside * CubicSpline(r, f)(inside) + charge
    spacing = math.pi / (count * step)
    q = spacing * np.arange(1, int(100 / spacing))
    sines = np.asarray(dst(excess, type=1))[: q.size] / 2
    integrals = np.concatenate([[fine @ excess], sines / q]) * step
    # The Euler-Maclaurin end correction: at r = 0 each integrand has slope Z.
    return spacing, 4 * math.pi * (integrals + charge * step**2 / 12)


BUILT_IN: dict[str, AbstractPseudopotential] = {"Al": GoodwinNeedsHeine(), "Si": AppelbaumHamann()}
