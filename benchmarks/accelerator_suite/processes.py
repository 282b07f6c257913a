"""A worker in a process of its own, so that no crash, full memory or overrun reaches the rest."""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_CTRL_C_PATIENCE = 15  # seconds


def environment(*, cpu=False, devices=1, alone=False, quick=False):
    found = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
        "SCFJAX_NO_CACHE": "1",
        # By default each process would take three quarters of a GPU at its start.
        "XLA_PYTHON_CLIENT_PREALLOCATE": "true" if alone else "false",
    }
    if alone and not any(name.endswith("CLIENT_MEM_FRACTION") for name in found):
        found["XLA_CLIENT_MEM_FRACTION"] = "0.9"
    if cpu:
        found["JAX_PLATFORMS"] = "cpu"
    if devices > 1:
        found |= {"JAX_NUM_CPU_DEVICES": str(devices), "OPENBLAS_NUM_THREADS": "1"}
        # With every thread taken by a device, an FFT that waits for more threads would hang.
        found["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false " + found.get("XLA_FLAGS", "")
    if quick:  # Nearly all of its time is compilation, and BLAS would spin on the others' cores.
        found["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + found.get("XLA_FLAGS", "")
        found["OMP_NUM_THREADS"] = "1"
    return found


class Worker:
    """It sends its `figures` as it gets them, and pauses before it takes any time.

    Its other messages are words: "pause" waits for the next `advance`, "timing" and "timed" enclose
    a timed call, "interrupt me" asks for a SIGINT, and "end" is the last.

    Attributes:
        figures: All that it has sent.
        failure: Why it ended early, if it did.
        overran: Whether it was stopped at its time limit.
        unfinished: If that was in the midst of a timed call, the seconds that this had taken.
    """

    def __init__(self, task, **settings):
        self.task, self.settings = task, settings
        self.figures, self.failure, self.overran, self.unfinished = {}, None, False, None
        self._process, self._messages, self._closed = None, queue.SimpleQueue(), False

    def advance(self, deadline):
        """Let it run until it pauses or ends, and stop it at that `time.monotonic()`."""
        if self._closed:
            return self
        start = time.monotonic()
        if start >= deadline:
            self.overran = True
            return self._fail("no time was left for it")
        if self._process is None:
            self._start()
        else:
            with contextlib.suppress(OSError):  # If it has died, its messages end below.
                print(file=self._process.stdin, flush=True)
        limit, timing_since = deadline, None
        while True:
            try:
                message = self._messages.get(timeout=max(limit - time.monotonic(), 0))
            except queue.Empty:
                self.overran, spent = limit == deadline, time.monotonic() - start
                self.unfinished = timing_since and time.monotonic() - timing_since
                late = f"stopped at its time limit, after {spent:.0f} s. Give it more --minutes"
                return self._fail(late if self.overran else "Ctrl-C did not end the solve")
            limit, timing_since = deadline, time.monotonic() if message == "timing" else None
            if message is None:
                return self._fail(self._last_words())
            if message == "pause":
                return self
            if message == "end":
                return self.close()
            if message == "interrupt me":
                time.sleep(1)
                self._process.send_signal(signal.SIGINT)
                limit = min(deadline, time.monotonic() + _CTRL_C_PATIENCE)
            elif isinstance(message, dict):
                self.figures |= message

    def close(self):
        """Wait for its end too: only then is its memory on the device free."""
        self._closed = True
        if self._process is not None:
            self._process.kill()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(10)
        return self

    def _start(self):
        self._log = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.accelerator_suite.worker", json.dumps(self.task)],
            cwd=ROOT,
            env=environment(**self.settings),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
        )
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        for line in self._process.stdout:
            with contextlib.suppress(ValueError):  # A library may print too.
                self._messages.put(json.loads(line)["message"])
        self._messages.put(None)

    def _last_words(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        self._log.seek(0)
        return f"ended with status {self._process.returncode}\n{self._log.read()[-4000:]}".strip()

    def _fail(self, why):
        self.failure = why
        return self.close()
