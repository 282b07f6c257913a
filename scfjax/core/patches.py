"""Whether scfjax in memory is still what its files say. Only then may a program be kept on disk.

Each of its modules is noted as it is imported. No other package's imports are touched.
"""

import sys
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

_ALREADY_RUNNING = {"scfjax", "scfjax.core", __name__}  # They hold nothing that a solve uses.
_as_imported: dict[str, dict[Any, dict[str, Any]]] = {}  # by module, then by it or its class


class _NotingLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        classes = [x for x in vars(module).values() if isinstance(x, type)]
        owners = [module, *(x for x in classes if x.__module__ == self.name)]
        _as_imported[self.name] = {owner: dict(vars(owner)) for owner in owners}


class _Finder:
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target) if name.startswith("scfjax.") else None
        if spec is None or type(spec.loader) is not SourceFileLoader:
            return None
        spec.loader = _NotingLoader(name, spec.loader.path)
        return spec


def note_imports() -> None:
    """Any other import hook goes first, and a module that it loads counts as patched."""
    place = sys.meta_path.index(PathFinder) if PathFinder in sys.meta_path else len(sys.meta_path)
    sys.meta_path.insert(place, _Finder())


def first_patched() -> str | None:
    """The name of a function, method, class or constant that has been replaced, if any has."""
    for module in sys.modules.copy().keys() - _ALREADY_RUNNING:
        if module.startswith("scfjax.") and module not in _as_imported:
            return module
        for owner, members in _as_imported.get(module, {}).items():
            if names := _replaced(owner, members):
                return f"{owner.__name__}.{names[0]}"
    return None


def _replaced(owner: Any, members: dict[str, Any]) -> list[str]:
    """A name that is new to a class may hide an inherited one. Python adds data under `__x__`."""
    now = dict(vars(owner))
    names = [name for name, value in members.items() if now.get(name, ...) is not value]
    if isinstance(owner, type):
        names += now.keys() - members.keys()
    return [name for name in names if not name.startswith("__") or callable(now.get(name))]
