"""One task in one process. The task is a generator, and what it yields goes to the command."""

import importlib
import importlib.metadata
import json
import platform
import signal
import sys

from .processes import CORES

# With these out of reach everywhere, a quick run shows that no task needs them.
_EXTRAS = ("ase", "pyscf", "gpaw", "spglib")


def describe_machine():
    import jax

    import scfjax  # noqa: F401  (so that a missing package is named once, and at once)

    device = jax.devices()[0]
    yield {"platform": device.platform, "device": device.device_kind, "cores": CORES}
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        yield {"default_limit_GB": limit / 1e9}
    yield {"runtime": " ".join(device.client.platform_version.split())}
    yield {"processor": platform.machine(), "python": platform.python_version()}
    yield {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "equinox", "numpy")}


def main(module, work, size=None, precision="float64"):
    sys.modules.update(dict.fromkeys(_EXTRAS))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A batch system may ignore it.
    import jax

    jax.config.update("jax_enable_x64", precision == "float64")
    tasks = importlib.import_module(f"{__package__}.{module}")
    for message in getattr(tasks, work)(**size or {}):
        _send(message)
        if message == "pause" and not sys.stdin.readline():
            return  # The command has gone.
    _send("end")


def _send(message):
    print(json.dumps({"message": message}), flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
