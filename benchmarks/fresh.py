"""Times in a fresh process with an empty cache, for this checkout and the last release in turns."""

import functools
import json
import os
import subprocess
import sys

import numpy as np
from common import ROOT, released_package

_FLAG = "--in-this-process"
_released = functools.cache(released_package)


def answer_if_asked(cases):
    """In a process that `beside_release` has started, print its case's seconds, and end."""
    if sys.argv[1:2] == [_FLAG]:
        print(json.dumps(cases[sys.argv[2]]()))
        raise SystemExit


def beside_release(name, rounds=3):
    """The medians of what the running script's case returns: ours, and the release's."""

    def once(package):
        command = [sys.executable, sys.argv[0], _FLAG, name]
        environment = os.environ | {"PYTHONPATH": str(package)}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
        return json.loads(done.stdout.splitlines()[-1])

    return np.median([[once(ROOT), once(_released())] for _ in range(rounds)], axis=0)


def chosen(cases):
    """The names on the command line, or all."""
    if unknown := set(sys.argv[1:]) - cases.keys():
        raise SystemExit(f"There is no row {min(unknown)}. Choose from {', '.join(cases)}.")
    return sys.argv[1:] or list(cases)
