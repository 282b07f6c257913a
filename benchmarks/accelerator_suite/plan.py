"""What is checked and timed, with the targets, the sizes and the time that each may take."""

from typing import NamedTuple

PRECISIONS = ("float64", "float32")
# Each process with the checks that it makes, the slowest to compile first.
CHECKS = {
    "ksdft": ("ksdft", "ksdft derivative"),
    "ofdft": ("ofdft", "ofdft derivative"),
    "trust": ("trust", "trust derivative"),
    "mixers": ("mixers", "mixers derivative", "ensemble", "checkpoint", "Ctrl-C"),
}
# The largest relative error, against the CPU's float64. TF32 products would leave some 1e-3.
TOLERANCES = {"float64": 1e-7, "float32": 1e-4}
DERIVATIVE_TOLERANCES = {"float64": 1e-6, "float32": 2e-3}


class Target(NamedTuple):
    figure: str
    bound: float
    wording: str

    def is_met(self, value):
        return value >= self.bound if self.figure == "speedup" else value <= self.bound


class Row(NamedTuple):
    """A timing.

    Attributes:
        work: The function in `rows`.
        size: Its arguments.
        quick_size: Those of a quick run.
        targets: For one H100.
        turn: Seconds planned for the timing on the device.
        cpu_turn: Those for the same on the CPU's cores, or 0 to leave that out.
        own_compilation: Seconds planned for compiling, if it needs all of the device's memory.
        cpu_work: The function for the CPU, if that has less to do.
    """

    work: str
    size: dict
    quick_size: dict
    targets: tuple[Target, ...]
    turn: float
    cpu_turn: float
    own_compilation: float = 0
    cpu_work: str | None = None

    @property
    def is_alone(self):
        return self.own_compilation > 0


def speedup(bound):
    return (Target("speedup", bound, "{} times as fast as the CPU's cores"),)


def within(seconds):
    return (Target("seconds", seconds, "{} s for the solve"),)


OVER_FFTS = (Target("over_ffts", 1.5, "an evaluation in {} times its bare FFTs"),)
OVER_PASS = (Target("over_pass", 2.5, "a step in {} times one pass over its history"),)

SHARED_COMPILATION = 130  # seconds, for the checks and for all rows that are not alone
ROWS = {
    "ofdft": Row(
        "orbital_free",
        {"cells": 16},
        {"cells": 1},
        within(0.5) + OVER_FFTS,
        8,
        25,
        cpu_work="large_cell",
    ),
    "ofdft-vmap": Row("small_cells", {"members": 1024}, {"members": 4}, speedup(20), 5, 6),
    "ksdft-gamma": Row(
        "silicon", {"cells": 2, "cutoff": 7.5}, {"cells": 1, "cutoff": 2.0}, speedup(10), 20, 25
    ),
    "ksdft-kpoints": Row(
        "metal", {"mesh": 16, "cutoff": 7.5}, {"mesh": 2, "cutoff": 5.0}, speedup(10), 20, 25
    ),
    "bratu": Row("bratu", {"members": 4096}, {"members": 8}, speedup(20), 4, 4),
    "bratu-gradient": Row("bratu_gradient", {"members": 4096}, {"members": 8}, speedup(20), 4, 4),
    "trust": Row("molecules", {"members": 256}, {"members": 2}, speedup(5), 5, 4),
    "mixer": Row("mixer_step", {"n": 10**8}, {"n": 10**5}, OVER_PASS, 5, 12, own_compilation=30),
    "ofdft-large": Row(
        "large_cell", {"cells": 32}, {"cells": 2}, within(5), 15, 0, own_compilation=45
    ),
    "ofdft-largest": Row("largest_cell", {}, {"memory": 1e7}, (), 20, 0, own_compilation=55),
}
# On one CPU device, k-points and members take turns on one core. These get a device for each core.
SHARED_OUT = ("ofdft-vmap", "ksdft-kpoints", "bratu", "bratu-gradient", "trust")
# On a CPU a twin only compiles the same again, so a quick run has one, to try the comparison.
QUICK_TWIN = "bratu"
