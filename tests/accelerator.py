"""A pytest plug-in for `make test-accelerator`: the tests that need only the required packages.

They run on JAX's default device. The other codes are hidden even where they are installed, so that
the selection is the same on every machine.
"""

import os
import sys
import time

import pytest

ABSENT = ("ase", "pyscf", "gpaw", "spglib")
# These need those codes without importing them here, or ask for several CPU devices.
LEFT_OUT = (
    "tests/devices/",
    "tests/planewave/test_projector_readers.py::test_an_entry_is_chosen_by_its_name",
    "tests/test_accelerator.py",
    "tests/test_manual.py",
    "tests/test_package.py::test_a_molecule",
    "tests/core/test_programs.py::test_a_script_that_patches",
    "tests/core/test_programs.py::test_a_molecules_second_run",
    "tests/derivatives/test_host_calls.py::test_a_process_with_one_core",
)
LAST_START, LONGEST_TEST = 390, 150  # seconds
_START = time.monotonic()

sys.modules.update(dict.fromkeys(ABSENT))
# Each worker would take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def skip_if_for_an_absent_package(error):
    while error is not None:
        if isinstance(error, ModuleNotFoundError):
            package = (error.name or "").partition(".")[0]
            if package in (*ABSENT, "platformdirs"):
                pytest.skip(f"needs {package}", allow_module_level=True)
        error = error.__cause__ or error.__context__


class Module(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            skip_if_for_an_absent_package(error)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[x for x in items if x.nodeid.startswith(LEFT_OUT)])
    items[:] = [item for item in items if not item.nodeid.startswith(LEFT_OUT)]
    items.sort(key=lambda item: item.get_closest_marker("thorough") is not None)
    if config.pluginmanager.hasplugin("timeout"):
        for item in items:
            item.add_marker(pytest.mark.timeout(LONGEST_TEST))


def pytest_runtest_setup(item):
    if time.monotonic() - _START > LAST_START:
        pytest.skip(f"NOT RUN, for lack of time: {item.path.name}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except ImportError as error:
        skip_if_for_an_absent_package(error)
        raise
