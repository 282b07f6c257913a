"""How fine a grid the pseudopotentials need.

To second order, the waves of V that a grid leaves out would lower the energy by (2/λ) ∫ ρ W², where
W has the transform V(q)/q beyond the cutoff, and λ is the weight of von Weizsäcker's term. This
takes the least λ in use, and for ρ a share of the Thomas-Fermi density in the bare potential.
"""

import itertools
import math
import warnings
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Float

from ...core.scalars import is_traced
from ..grid import Shape
from ..units import HARTREE
from .local import BUILT_IN, AbstractPseudopotential, Tabulated
from .norm_conserving import NormConserving
from .readers import PseudopotentialError

DEFAULT_CUTOFF = 600 / HARTREE
_CUTOFFS = DEFAULT_CUTOFF * 1.1 ** np.arange(-25, 40)  # up to 25 keV
# Estimated errors for an atom. For a hard potential the true one is up to five times as large.
_SOFT = 0.01 / HARTREE  # with less at 600 eV, that cutoff stays
_WANTED = 2e-4 / HARTREE  # otherwise the cutoff rises until this is met
_NEGLIGIBLE = 1e-3 / HARTREE  # from the waves past the end of a table
_FAR_TOO_COARSE = 0.05 / HARTREE
_VW_WEIGHT = 0.2  # λ
_SHARE = 0.25  # of the Thomas-Fermi density, for the screening that the bare potential lacks
_Q = 0.025 * np.arange(1, 2048)
_R = math.pi / (_Q[0] + _Q[-1]) * np.arange(1, 2048)

Radial = Float[np.ndarray, "*batch points"]


def default_cutoff(potentials: Mapping[str, AbstractPseudopotential]) -> float:
    """600 eV if all are soft, and otherwise what the hardest needs."""
    for name, potential in potentials.items():
        if not _is_built_in(potential) and (error := _errors_by_cutoff(potential)[-1]) > _SOFT:
            raise ValueError(
                f"The pseudopotential of {name} is too hard for a default cutoff: even at "
                f"{_CUTOFFS[-1] * HARTREE:.0f} eV the energy may be off by {error * HARTREE:.2g} "
                "eV an atom. Take a softer one, or give a cutoff."
            )
    return max(map(_needed_cutoff, potentials.values()))


def warn_if_coarse(potentials: Mapping[str, AbstractPseudopotential], cutoff: float) -> None:
    for name, potential in potentials.items():
        if isinstance(potential, NormConserving):  # the estimate is for orbital-free DFT
            continue
        if _is_built_in(potential) and cutoff > DEFAULT_CUTOFF / 2:
            continue
        errors = _errors_by_cutoff(potential)
        if (error := np.interp(cutoff, _CUTOFFS, errors)) > _FAR_TOO_COARSE:
            needed = _needed_cutoff(potential)
            least = "" if errors[-1] < _WANTED else "more than "
            warnings.warn(
                f"The grid is far too coarse for the pseudopotential of {name}: at its cutoff of "
                f"{cutoff * HARTREE:.0f} eV the energy may be off by {error * HARTREE:.2f} eV an "
                f"atom, and the forces are spurious. It needs a cutoff of {least}"
                f"{needed * HARTREE:.0f} eV ({needed:.0f} Hartree).",
                stacklevel=1,
            )


def require_long_enough(table: Tabulated, cell: np.ndarray, shape: Shape) -> None:
    """Refuse a grid whose waves past the end of the table would matter."""
    reciprocal = 2 * np.pi * np.linalg.inv(cell).T
    corners = np.array(list(itertools.product((1, -1), repeat=3))) * np.array(shape) / 2
    reach = np.linalg.norm(corners @ reciprocal, axis=1).max()
    if table.q_max < reach and (error := _error_past_table(table, reciprocal, shape)) > _NEGLIGIBLE:
        raise PseudopotentialError(
            f"{table.source}: the table is too short for the grid {shape}: it ends at q = "
            f"{table.q_max:.2f}/bohr, before V(q) has died away, and the grid reaches "
            f"{reach:.2f}/bohr. That may cost {error * HARTREE * 1e3:.1f} meV an atom. Use a "
            "lower cutoff, or a longer table."
        )


def _error_past_table(
    table: Tabulated, reciprocal: Float[np.ndarray, "3 3"], shape: Shape
) -> float:
    """The estimate for an atom, from the waves of a grid that lie past the end of the table.

    V(q) is taken to keep the share of the Coulomb potential that it has there.
    """
    # A large grid is sampled evenly.
    axes = (n * np.fft.fftfreq(min(n, 32)) for n in shape)
    q = np.linalg.norm(np.stack(np.meshgrid(*axes), -1) @ reciprocal, axis=-1)
    if not (past := q[q > float(table.q_max)]).size:
        return 0.0
    measure = abs(np.linalg.det(reciprocal)) * math.prod(shape) / q.size / (2 * math.pi) ** 3
    strength = 4 * math.pi * float(table.valence) * table.tail
    squared = measure * np.sum((strength / past**3) ** 2)  # ∫ W²
    return float(2 / _VW_WEIGHT * _density(_sample_potential(table)).max() * squared)


def _is_built_in(potential: AbstractPseudopotential) -> bool:
    """Those are known to be soft, which spares compiling them here."""
    return any(potential is known for known in BUILT_IN.values())


def _needed_cutoff(potential: AbstractPseudopotential) -> float:
    if _is_built_in(potential):
        return DEFAULT_CUTOFF
    errors = _errors_by_cutoff(potential)
    enough = np.append(_CUTOFFS[errors < _WANTED], _CUTOFFS[-1])[0]
    # A full shell makes a density sharper than the estimate knows, so it is never taken as soft.
    if enough <= DEFAULT_CUTOFF or (
        potential.valence < 8 and np.interp(DEFAULT_CUTOFF, _CUTOFFS, errors) < _SOFT
    ):
        return DEFAULT_CUTOFF
    return float(enough)


def _errors_by_cutoff(potential: AbstractPseudopotential) -> Radial:
    """The estimate at each of `_CUTOFFS`; zero for a potential that is traced."""
    if is_traced(potential):
        return np.zeros_like(_CUTOFFS)
    v = _sample_potential(potential)
    left_out = _in_real_space(v / _Q * (_CUTOFFS[:, None] < _Q**2 / 2))
    errors = 2 / _VW_WEIGHT * left_out**2 @ (_density(v) * 4 * math.pi * _R**2 * _R[0])
    return np.maximum.accumulate(errors[::-1])[::-1]


def _density(v: Radial) -> Radial:
    """ρ(r), for the potential V(q)."""
    depth = np.maximum(-_in_real_space(v * np.exp(-((_Q / 12) ** 4))), 0)
    return _SHARE * (2 * depth) ** 1.5 / (3 * math.pi**2) * (_R < 4)


def _sample_potential(potential: AbstractPseudopotential) -> Radial:
    """V(q). A table is read without JAX, which would first have to compile."""
    if not isinstance(potential, Tabulated):
        with jax.ensure_compile_time_eval():
            return np.asarray(potential(jax.numpy.asarray(_Q)), float)
    values = np.asarray(potential.values, float)
    short_range = np.interp(_Q, float(potential.spacing) * np.arange(values.size), values)
    return (short_range - 4 * math.pi * float(potential.valence) / _Q**2) * (potential.q_max > _Q)


def _in_real_space(transform: Radial) -> Radial:
    from scipy.fft import dst

    return np.asarray(dst(transform * _Q, type=1)) * _Q[0] / (4 * math.pi**2 * _R)
