"""A program that follows the last release's manual keeps working."""

import copy
import json
from pathlib import Path

import pytest

from tests.release import surface

HERE = Path(__file__).parent
WITHDRAWN = (
    "scfjax.ofdft.Local",
    "scfjax.planewave.read_pseudopotential",
)
REBASED = ("scfjax.ofdft.Wolfe",)  # on another base class, so only their own arguments are kept
RELEASED = [
    pytest.param(name, promised, id=name, marks=[pytest.mark.gpaw] if ".gpaw." in name else [])
    for name, promised in json.loads((HERE / "surface.json").read_text()).items()
    if name not in WITHDRAWN
]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def broken_arguments(old, new):
    by_name, kinds = {a["name"]: a for a in new}, {a["kind"] for a in new}
    for place, argument in enumerate(old):
        name, kind = argument["name"], argument["kind"]
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"no longer takes *{name}"
        elif name not in by_name:
            yield f"lost the argument {name}"
        elif kind in POSITIONAL and new[place : place + 1] != [by_name[name] | {"kind": kind}]:
            yield f"moved the argument {name}"
        elif "default" in argument and "default" not in by_name[name]:
            yield f"lost the default of {name}"
    for name in by_name.keys() - {argument["name"] for argument in old}:
        if "default" not in by_name[name] and not by_name[name]["kind"].startswith("VAR_"):
            yield f"needs the new argument {name}"


def breaks(old, new):
    yield from broken_arguments(old.get("arguments", []), new.get("arguments", []))
    for name, arguments in old.get("members", {}).items():
        if name not in new["members"]:
            yield f"lost {name}"
        elif arguments is not None:
            found = broken_arguments(arguments, new["members"][name] or [])
            yield from (f"{name} {fault}" for fault in found)
    yield from (f"is no {base}" for base in {*old.get("bases", ())} - {*new.get("bases", ())})
    for name in {*new.get("abstract", ())} - {*old.get("abstract", ())}:
        yield f"subclasses must now write {name}"
    if new.get("codes", [])[: len(old.get("codes", []))] != old.get("codes", []):
        yield "renumbered its codes"


@pytest.mark.parametrize(("name", "promised"), RELEASED)
def test_a_released_name_takes_its_released_arguments(name, promised):
    value = surface.find(name)
    if name in REBASED:
        promised = {"arguments": promised["arguments"]}
    assert list(breaks(promised, surface.describe(value))) == []
    arguments = promised.get("arguments")
    if arguments and not promised.get("abstract") and all("default" in a for a in arguments):
        value(**{a["name"]: a["default"] for a in arguments if a["default"] != {}})


@pytest.mark.parametrize("name", WITHDRAWN + REBASED)
def test_a_withdrawn_name_has_an_upgrade_step(name):
    changelog = (HERE.parent.parent / "docs" / "changelog.md").read_text(encoding="utf-8")
    assert f"`{name.removeprefix('scfjax.')}`" in changelog.split("### Upgrading")[1]


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda new: new["arguments"].pop(), "lost the argument"),
        (lambda new: new["arguments"].reverse(), "moved the argument"),
        (lambda new: new["arguments"][0].pop("default"), "lost the default"),
        (lambda new: new["arguments"].append({"name": "x", "kind": "KEYWORD_ONLY"}), "needs"),
        (lambda new: new["members"].pop("init"), "lost init"),
        (lambda new: new["members"]["step"].pop(), "step lost the argument aux"),
        (lambda new: new["bases"].clear(), "is no AbstractMixer"),
        (lambda new: new["abstract"].append("finish"), "must now write finish"),
    ],
)
def test_each_kind_of_break_is_noticed(change, fault):
    old = surface.describe(surface.find("scfjax.mixers.MSBB"))
    change(new := copy.deepcopy(old))
    assert any(fault in found for found in breaks(old, new))
