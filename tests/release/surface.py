"""What a release's manual shows, as plain data.

That is each name of the API reference with its arguments, and those members of a class that the
guide, the README or an example uses or names.
"""

import dataclasses
import importlib
import inspect
import re
import sys

import equinox as eqx

_PACKAGES = (
    "",
    ".mixers",
    ".trust",
    ".ofdft",
    ".ofdft.preconditioners",
    ".ksdft",
    ".planewave",
    ".problems",
    ".interop.ase",
)
_MODULES = (".plot", ".xc", ".interop.gpaw")
_SINGLE = (
    "scfjax.mixers.multisecant.AbstractMultisecant",
    "scfjax.mixers.marks_luke.AbstractMarksLuke",
    "scfjax.mixers.weighted.AbstractWeighted",
    "scfjax.interop.pyscf.problem",
    "scfjax.interop.pyscf.solve",
    "scfjax.interop.pyscf.trust_region",
    "scfjax.interop.pyscf.unrestricted",
    "scfjax.interop.pyscf.dipole",
    "scfjax.interop.pyscf.dipole_integrals",
    "scfjax.interop.pyscf.LibXC",
)


def public_names(modules=_MODULES):
    """Every name that docs/api.md shows."""
    for suffix in (*_PACKAGES, *modules):
        module = importlib.import_module("scfjax" + suffix)
        for name in getattr(module, "__all__", None) or _defined_in(module):
            yield f"{module.__name__}.{name}"
    yield from _SINGLE


def _defined_in(module):
    for name, value in vars(module).items():
        if not name.startswith("_") and getattr(value, "__module__", None) == module.__name__:
            yield name


def find(name):
    module, _, attribute = name.rpartition(".")
    importlib.import_module(module)
    return getattr(sys.modules[module], attribute)


def words_of_the_manual(root):
    """What follows a dot or a `def`, or stands between backticks."""
    pages = [root / "README.md", *root.glob("docs/*.md"), *root.glob("examples/*.py")]
    text = "".join(p.read_text(encoding="utf-8") for p in pages if p.name != "changelog.md")
    return {*re.findall(r"(?:\w\.|[])]\.|def |`)(\w+)", text), "__call__", "__getitem__"}


def describe(value, shown=None):
    """With `shown`, only the members of those names."""
    if inspect.isclass(value) and issubclass(value, eqx.Enumeration):
        return {"codes": list(value._name_to_item)}
    if inspect.isclass(value):
        return {
            "arguments": arguments(value.__init__)[1:],
            "members": {n: m for n, m in _members(value).items() if shown is None or n in shown},
            "bases": [base.__name__ for base in value.__mro__[1:] if _is_promised(base)],
            "abstract": sorted(
                {
                    *getattr(value, "__abstractmethods__", ()),
                    *getattr(value, "__abstractvars__", ()),
                }
            ),
        }
    return {"arguments": arguments(value)} if callable(value) else {}


def arguments(function):
    """The name, the kind and the default of each. A default that is an object is just marked."""
    found = []
    for argument in inspect.signature(function).parameters.values():
        found.append({"name": argument.name, "kind": argument.kind.name})
        if isinstance(argument.default, bool | int | float | str | None):
            found[-1]["default"] = argument.default
        elif argument.default is not argument.empty:
            found[-1]["default"] = {}
    return found


def _is_promised(base):
    if base.__module__ == "builtins":
        return base is not object
    loaded = [suffix for suffix in _MODULES if "scfjax" + suffix in sys.modules]  # GPAW is optional
    return any(name.endswith("." + base.__name__) for name in public_names(loaded))


def _members(kind):
    """Fields, properties and methods; the methods with their arguments."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    members = {field.name: None for field in fields}
    for base in kind.__mro__:
        if base.__module__.startswith("scfjax"):
            for name in vars(base):
                member = getattr(kind, name, None)
                is_method = callable(member) and name not in members and not inspect.isclass(member)
                if not name.startswith("_") or name in ("__call__", "__getitem__"):
                    members.setdefault(name, arguments(member) if is_method else None)
    return {name: members[name] for name in sorted(members) if name[0] != "_" or name[1] == "_"}
