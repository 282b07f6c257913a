"""Keep a mixer from outside through `calc.new()` and `GPAW(file, mixer=...)`.

The first turns every parameter into a dictionary and back, and the second ignores `mixer`. GPAW has
no hook for either, so two of its functions are wrapped. They act as before on anything but ours.
"""

import functools
import inspect
from typing import Any

import gpaw.new.gpw
from gpaw.dft import Mixer as Parameter


class Described(dict[str, Any]):
    """In a file it is GPAW's default, which any GPAW can read. In memory it is still `mixer`."""

    def __init__(self, mixer: Any) -> None:
        super().__init__(name="msr1")
        self.mixer = mixer


def keep_through_restarts(kind: type) -> None:
    """For mixers of this class, whose `todict` gives a `Described`."""
    from_param, read_gpw = Parameter.from_param.__func__, gpaw.new.gpw.read_gpw

    def from_description(cls: type, mixer: Any) -> Any:
        return mixer.mixer if isinstance(mixer, Described) else from_param(cls, mixer)

    @functools.wraps(read_gpw)
    def read_with_mixer(*args: Any, **kwargs: Any) -> Any:
        atoms, dft, builder = read_gpw(*args, **kwargs)
        caller: Any = inspect.currentframe().f_back  # pyright: ignore[reportOptionalMemberAccess]
        mixer = caller.f_locals.get("mixer") if caller.f_code.co_name == "GPAW" else None
        if isinstance(mixer, kind):
            dft.params.mixer = builder.params.mixer = mixer
            if "mixer" not in dft.params._non_defaults:
                dft.params._non_defaults.append("mixer")
            dft.scf_loop.mixer = builder.create_mixer()
        return atoms, dft, builder

    Parameter.from_param = classmethod(from_description)  # pyright: ignore[reportAttributeAccessIssue]
    gpaw.new.gpw.read_gpw = read_with_mixer
