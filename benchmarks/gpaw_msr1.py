"""SCF iterations in GPAW: `mixers.MSR1` beside GPAW's own `msr1`.

python benchmarks/gpaw_msr1.py [system ...]
"""

import sys

from common import publish
from gpaw_systems import HARDER, MODELS, run

from scfjax import mixers
from scfjax.interop.gpaw import Mixer

LIMIT = 80
MIXERS = {"`mixers.MSR1`": Mixer(mixers.MSR1()), "GPAW's `msr1`": "msr1"}


def row(name):
    runs = [run(name, mixer, LIMIT) for mixer in MIXERS.values()]
    return [name, *("no" if energy is None else len(errors) for energy, errors, _ in runs)]


publish("systems", ["System", *MIXERS], map(row, sys.argv[1:] or MODELS | HARDER))
