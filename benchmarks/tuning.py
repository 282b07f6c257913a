"""What the tuning examples save on the problems that they hold out.

python benchmarks/tuning.py [tune_mixer.py] [tune_preconditioner.py] [tune_converger.py]
"""

import re
import subprocess
import sys

from common import ROOT, publish

TUNED = {
    "tune_mixer.py": "MSBB's σ̄, α and R, on Kohn-Sham solids",
    "tune_preconditioner.py": "A correction to L0+J0",
    "tune_converger.py": "The constants of `trust.Auto`, on ionic molecules in PBE",
}


def row(name):
    command = [sys.executable, ROOT.resolve() / "examples" / name]
    output = subprocess.check_output(command, text=True)
    before, after = map(int, re.search(r"Held out: (\d+) .* and (\d+) tuned", output).groups())
    return name, TUNED[name], before, after, f"{1 - after / before:.0%}"


header = ["Example", "What it tunes", "Published settings", "Tuned", "Saving"]
publish("examples", header, map(row, sys.argv[1:] or TUNED))
