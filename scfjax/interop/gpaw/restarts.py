"""Keep a mixer from outside through `calc.new()` and `GPAW(file, mixer=...)`.

The first turns every parameter into a dictionary and back. The second checks `mixer`, and then
reads the file without it. GPAW has no hook for either, so two of its functions are wrapped. They
act as before on anything but ours.
"""

import functools
from typing import Any

import gpaw.new.gpw
from gpaw.dft import Mixer as Parameter
from gpaw.dft import Parameters

_FROM_CALCULATOR = {"log", "parallel", "object_hooks"}  # what `GPAW(file)` passes to `read_gpw`


class Description(dict[str, Any]):
    """In a file it is GPAW's default, which any GPAW can read. In memory it is still `mixer`."""

    def __init__(self, mixer: Any) -> None:
        super().__init__(name="msr1")
        self.mixer = mixer


def keep_through_restarts(kind: type) -> None:
    """For mixers of this class, whose `todict` gives a `Description`."""
    from_param, read_gpw = Parameter.from_param.__func__, gpaw.new.gpw.read_gpw
    last_checked: Any = None

    def from_description(cls: type, mixer: Any) -> Any:
        nonlocal last_checked
        last_checked = mixer.mixer if isinstance(mixer, Description) else from_param(cls, mixer)
        return last_checked

    @functools.wraps(read_gpw)
    def read_with_mixer(*args: Any, **kwargs: Any) -> Any:
        mixer = last_checked
        atoms, dft, builder = read_gpw(*args, **kwargs)
        if isinstance(mixer, kind) and kwargs.keys() == _FROM_CALCULATOR:
            dft.params = Parameters(**dft.params.todict() | {"mixer": mixer})
            builder.params.mixer = mixer
            dft.scf_loop.mixer = builder.create_mixer()
        return atoms, dft, builder

    Parameter.from_param = classmethod(from_description)  # pyright: ignore[reportAttributeAccessIssue]
    gpaw.new.gpw.read_gpw = read_with_mixer
