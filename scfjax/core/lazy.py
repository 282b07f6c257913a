"""Names of a package that are imported on first use, so that a script pays only for its family."""

import importlib
import sys
from collections.abc import Callable
from typing import Any


def on_first_use(
    package: str, names: dict[str, list[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The package's `__getattr__` and `__dir__`. `names` are by module; under "" are submodules."""
    homes = {name: module for module, members in names.items() for name in members}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"{package}.{homes[name] or name}")
        return getattr(module, name) if homes[name] else module

    return find, lambda: sorted({*vars(sys.modules[package]), *homes})
