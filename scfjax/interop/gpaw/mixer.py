"""The `mixer` argument of GPAW, and what its SCF loop calls."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ... import mixers
from ...core import architecture
from ...core.checks import needs_extra
from ...core.loop import solver_jit
from ...mixers.fixed_point import as_mixer
from .defaults import with_defaults

with needs_extra("gpaw"):
    import gpaw

try:
    from gpaw.mixer.base import BaseMixer as _Backend  # isort: skip
    from gpaw.dft import Mixer as _Parameter
    from gpaw.mixer.metric import BaseMetric

    from .extrapolation import Past
    from .moves import extrapolate_through_moves
    from .ranks import Ranks, Whole
    from .restarts import Description, keep_through_restarts
except ImportError as error:
    raise ImportError(
        f"scfjax needs GPAW 26.11 or later, and this is GPAW {gpaw.__version__}, whose mixers "
        "have another interface. Upgrade it: pip install --upgrade gpaw"
    ) from error


class Mixer(_Parameter):
    """A scfjax mixer, as the `mixer` argument of GPAW. It computes in float64.

    The smooth density and the atomic density matrices are the two blocks of MSBB and MSGB, unless
    they have blocks of their own, and their `min_step_size` is 0.025 unless you give one. A .gpw
    file cannot hold the mixer, and restarts with GPAW's default unless you pass it again. Under
    MPI the first rank mixes for all. When atoms move or the cell changes, the density and the
    orbitals are extrapolated from past geometries, and the mixer keeps its history.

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
        return Description(self)

    def __repr__(self) -> str:
        return f"Mixer(scfjax.mixers.{type(self.mixer).__name__})"

    def __getattr__(self, name: str) -> Any:
        if name in ("calculate_charge_sloshing", "mix", "basemixerclass", "get_basemixers"):
            raise NotImplementedError("scfjax's Mixer does not support GPAW's legacy calculator.")
        raise AttributeError(name)

    def build(self, **context: Any) -> "_Driver":
        refusals = {
            "noncollinear spin": context["ncomponents"] > 2,
            "arrays on a GPU": context["xp"] is not np,
        }
        for what, asked in refusals.items():
            if asked:
                raise NotImplementedError(f"scfjax's Mixer does not support {what}.")
        metric = BaseMetric(None, context["ncomponents"], context["desc"])
        return _Driver(self, metric=metric, **context)


keep_through_restarts(Mixer)


_step = solver_jit(mixers.AbstractMixer.step)


@contextlib.contextmanager
def _in_double_precision() -> Iterator[None]:
    """Compute in float64, on the CPU if JAX's device cannot: the arrays come from the host."""
    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        if not architecture.current().has_double_precision:
            try:
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
            except RuntimeError as error:
                raise RuntimeError(
                    "scfjax's Mixer needs complex128, which a TPU lacks, so it mixes on the CPU. "
                    "Add cpu to JAX_PLATFORMS."
                ) from error
        yield


class _Driver(_Backend):
    """What GPAW's SCF loop calls. Its base class turns spins into total and magnetisation.

    `mixer`, `input` and `state` are for the whole cell, and stay empty on all ranks but the first.
    `moves.py` reads `state` and the cycle's density `errors` before a move. After it, it sets the
    `past` solutions, and the state that is `carried` into the next cycle.
    """

    def __init__(self, settings: Mixer, **context: Any) -> None:
        super().__init__(**context)
        self.settings, self.ranks = settings, Ranks(self.world)
        self.grid: Any = context["desc"]
        self.mixer: Any = None
        self.past = Past()
        self.carried: Any = None
        self.reset()

    def __str__(self) -> str:
        return f"density mixing:\n  scfjax.mixers.{type(self.settings.mixer).__name__}\n"

    def reset(self) -> None:
        """GPAW calls this before each SCF cycle."""
        self.has_input = False
        self.input: Whole = {}
        self.state: Any = None
        self.errors: list[float] = []

    def _mix(self, nt_sX: Any, D_asii: Any, density: Any) -> float:
        """Replace the output density with the next input. Returns GPAW's own density error."""
        charge = self.add_compensation_charge(nt_sX, D_asii, density)
        output = self.ranks.gather({"density": charge, "atoms": D_asii})
        if not self.has_input:
            self.input, self.has_input = output, True
            return np.inf
        smooth = self.ranks.gather({"total": nt_sX[0]})
        error = self.ranks.call_on_first(lambda: self._advance(output, smooth["total"]))
        self.ranks.scatter(self.input, {"density": charge, "atoms": D_asii})
        nt_sX.data[:] = 0
        nt_sX.data[:] = charge.data - self.add_compensation_charge(nt_sX, D_asii, density).data
        self.errors.append(error)
        return error

    def _advance(self, output: Whole, smooth: Float[np.ndarray, "nx ny nz"]) -> float:
        """Take one step of the mixer. Returns the integral of the density's |residual|."""
        residual = {name: output[name] - self.input[name] for name in output}
        self.ranks.leave_accelerators_if_shared()
        with _in_double_precision():
            if self.mixer is None:
                given, precondition = self.settings.mixer, self.settings.precondition
                self.mixer = with_defaults(given, self.grid.cell_cv, smooth.shape, precondition)
            state = self._first_state() if self.state is None else self.state
            y, self.state = _step(self.mixer, self.input, residual, state, smooth)
            self.input = {name: np.array(part) for name, part in y.items()}
        return float(self.grid.dv * np.abs(residual["density"]).sum())

    def _first_state(self) -> mixers.MixerState:
        carried, self.carried = self.carried, None
        if carried is None:
            return self.mixer.init(self.input)
        return self.mixer.warm_start(self.input, carried)


extrapolate_through_moves(_Driver)
