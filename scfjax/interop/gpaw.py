"""Any scfjax mixer inside GPAW: `GPAW(mode="pw", mixer=Mixer(mixers.Auto()))`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import mixers
from ..core.algebra import tree
from ..core.checks import needs_extra
from ..core.loop import solver_jit
from ..mixers.fixed_point import as_mixer
from ..mixers.marks_luke import AbstractMarksLuke
from ..mixers.space import as_operator
from ..planewave import Grid
from ..planewave.screening import Screening

with needs_extra("gpaw"):
    import gpaw

try:
    from gpaw.mixer.base import BaseMixer as _Backend  # isort: skip
    from gpaw.dft import Mixer as _Parameter
    from gpaw.mixer.metric import BaseMetric

    from ._gpaw_restarts import Described, keep_through_restarts
except ImportError as error:
    raise ImportError(
        f"scfjax needs GPAW 26.11 or later, and this is GPAW {gpaw.__version__}, whose mixers "
        "have another interface. Upgrade it: pip install --upgrade gpaw"
    ) from error

# The mixer's y: "density", the smooth density with its compensation charges, as total and
# magnetisation; and "atoms", the atomic density matrices, likewise.
Vector = dict[str, Array]

_ATOMS_WEIGHT = 1e-3  # their multipoles count already, through the compensation charges
_LONG_WAVE_WEIGHT, _LONGEST_WAVE = 10.0, 0.03  # 1/bohr²
_STATES = 0.5  # of the uniform gas's: too much screening slows an insulator down
_SPIN_STEP = 1.5  # over the charge's: no Coulomb force holds a magnetisation back
_MIN_STEP_SIZE = 0.025  # without a floor, MSBB's σ falls to 1e-4 on a magnetic slab and it stalls


class Mixer(_Parameter):
    """A scfjax mixer, as the `mixer` argument of GPAW. It computes in float64.

    The smooth density and the atomic density matrices are the two blocks of MSBB and MSGB, unless
    they have blocks of their own, and their `min_step_size` is 0.025 unless you give one. A .gpw
    file cannot hold the mixer, and restarts with GPAW's default unless you pass it again.

    Args:
        mixer: The mixer. Default: `mixers.Auto()`.
        precondition: Screen the residual as a Thomas-Fermi gas of the local density would, take
            longer steps in the magnetisation, and give long waves more weight. A mixer's own
            `preconditioner` and `weight` come first.
    """

    def __init__(
        self, mixer: mixers.AbstractMixer | None = None, *, precondition: bool = True
    ) -> None:
        self.mixer, self.precondition = as_mixer(mixer), precondition

    def todict(self) -> dict[str, Any]:
        return Described(self)

    def __repr__(self) -> str:
        return f"Mixer(scfjax.mixers.{type(self.mixer).__name__})"

    def __getattr__(self, name: str) -> Any:
        if name in ("calculate_charge_sloshing", "mix", "basemixerclass", "get_basemixers"):
            raise NotImplementedError("scfjax's Mixer does not support GPAW's legacy calculator.")
        raise AttributeError(name)

    def build(self, **context: Any) -> "_Driver":
        split = context["desc"].comm.size > 1
        refusals = {
            "a density split across ranks; pass parallel={'domain': 1}": split,
            "noncollinear spin": context["ncomponents"] > 2,
            "arrays on a GPU": context["xp"] is not np,
        }
        for what, asked in refusals.items():
            if asked:
                raise NotImplementedError(f"scfjax's Mixer does not support {what}.")
        metric = BaseMetric(None, context["ncomponents"], context["desc"])
        return _Driver(self, metric=metric, **context)


keep_through_restarts(Mixer)


class _Metric(eqx.Module):
    """The integral over the cell, with the charge's waves weighted by `kernel`."""

    grid: Grid
    kernel: Array

    def __call__(self, vector: Vector) -> Vector:
        density = self.grid.volume_element * vector["density"]
        density = density.at[0].set(self.grid.convolve(self.kernel, density[0]))
        return {"density": density, "atoms": _ATOMS_WEIGHT * vector["atoms"]}


def _gas_states(density: Float[Array, "nx ny nz"]) -> Array:
    """After a gas's k_F/π², which falls too slowly in a tail: that does not conduct."""
    rho = jnp.maximum(density, 1e-12)
    return _STATES * jnp.cbrt(3 * rho / jnp.pi**4) * rho / (rho + 1e-3)


class _LocalScreening(mixers.AbstractPreconditioner):
    screening: Screening

    def __call__(self, residual: Vector, aux: Float[Array, "nx ny nz"]) -> Vector:
        density = residual["density"]
        charge = self.screening.screen(_gas_states(aux), density[0])
        screened = residual | {"density": density.at[0].set(charge)}
        return {name: part.at[1:].multiply(_SPIN_STEP) for name, part in screened.items()}


@solver_jit
def _equip(
    mixer: mixers.AbstractMixer, cell: Array, shape: tuple[int, int, int], precondition: bool
) -> mixers.AbstractMixer:
    mixer, grid = mixer.for_map(), Grid(cell, shape)
    if isinstance(mixer, AbstractMarksLuke) and mixer.blocks is None:
        mixer = mixer.with_blocks({"density": "smooth", "atoms": "atomic"})
    if isinstance(mixer, AbstractMarksLuke) and mixer.min_step_size is None:
        mixer = tree.replace(mixer, min_step_size=jnp.asarray(_MIN_STEP_SIZE))
    if mixer.weight is None and precondition:
        kernel = 1 + _LONG_WAVE_WEIGHT / (grid.q_squared + _LONGEST_WAVE)
        mixer = tree.replace(mixer, weight=_Metric(grid, kernel))
    elif mixer.weight is None:
        weights = {"density": grid.volume_element, "atoms": 1.0}
        mixer = tree.replace(mixer, weight=as_operator("weight", weights))
    if mixer.preconditioner is None and precondition:
        mixer = tree.replace(mixer, preconditioner=_LocalScreening(Screening(grid, 3)))
    return mixer


_step = solver_jit(mixers.AbstractMixer.step)


class _Driver(_Backend):
    """What GPAW's SCF loop calls. Its base class turns spins into total and magnetisation."""

    def __init__(self, settings: Mixer, **context: Any) -> None:
        super().__init__(**context)
        grid = context["desc"]
        x, y, z = map(int, grid.mysize_c)
        with jax.enable_x64(True):
            self.mixer = _equip(settings.mixer, grid.cell_cv, (x, y, z), settings.precondition)
        self.reset()

    def __str__(self) -> str:
        return f"density mixing:\n  scfjax.mixers.{type(self.mixer).__name__}\n"

    def reset(self) -> None:
        """GPAW calls this before each SCF cycle; after atoms have moved, the history is stale."""
        self.input: Any = None
        self.state: Any = None

    def _mix(self, nt_sX: Any, D_asii: Any, density: Any) -> float:
        """Replace the output density with the next input. Returns GPAW's own density error."""
        work = self.add_compensation_charge(nt_sX, D_asii, density)
        output: Any = {"density": work.data.copy(), "atoms": D_asii.data.copy()}
        if self.input is None:
            self.input = output
            return np.inf
        residual = {name: output[name] - self.input[name] for name in output}
        with jax.enable_x64(True):
            state = self.mixer.init(self.input) if self.state is None else self.state
            y, self.state = _step(self.mixer, self.input, residual, state, nt_sX.data[0].copy())
            self.input = {name: np.array(part) for name, part in y.items()}
        for part in self.input.values():
            self.world.broadcast(part, 0)  # ranks that share a density must agree to the bit
        D_asii.data[:], nt_sX.data[:] = self.input["atoms"], 0
        compensation = self.add_compensation_charge(nt_sX, D_asii, density)
        nt_sX.data[:] = self.input["density"] - compensation.data
        work.data[:] = residual["density"]
        return self.calculate_charge_sloshing(work)
