"""Check scfjax's answers on JAX's default device, and time it beside this machine's CPU cores.

It needs only the required packages, and runs from a bare clone. docs/gpu.md has the method.
"""

import argparse
import sys
from pathlib import Path

from accelerator_suite import plan
from accelerator_suite.report import Report
from accelerator_suite.schedule import run
from accelerator_suite.stored import store

parser = argparse.ArgumentParser(description=__doc__)
NAMES = ["checks", *plan.ROWS]
parser.add_argument("names", nargs="*", help=f"what to run, of {', '.join(NAMES)}. Default: all")
parser.add_argument(
    "--quick", action="store_true", help="small sizes, which try the command on a CPU"
)
parser.add_argument("--minutes", type=float, default=8, help="end within these. Default: 8")
parser.add_argument("--json", type=Path, help="the results' file. Default: named after what is run")
parser.add_argument("--store", action="store_true", help="only write the CPU's values anew")
options = parser.parse_args()
if unknown := [name for name in options.names if name not in NAMES]:
    parser.error(f"there is no row {unknown[0]}. Choose from {', '.join(NAMES)}")
if not 0 < options.minutes < 1e4:
    parser.error("--minutes must lie between 0 and 10000")
# So that a run of one row does not replace the results of a whole one.
options.json = options.json or Path(
    "-".join(["accelerator", *["quick"] * options.quick, *options.names]) + ".json"
)
if options.json.is_dir() or not options.json.parent.is_dir():
    parser.error(f"--json must name a file in a folder that exists, not {options.json}")

if options.store:
    store(60 * options.minutes)
else:
    report = Report(options.json, options.quick)
    run(options.names or NAMES, options.quick, 60 * options.minutes, report)
    sys.exit(0 if report.close() else 1)
