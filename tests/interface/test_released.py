"""What a release offered may grow, and never shrinks. Each file in released/ was made by that commit's own code."""

import json
from pathlib import Path

import pytest

from tests.interface import describe

RELEASES = sorted(Path(__file__).with_name("released").glob("*.json"))
BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
GATHERING = ("VAR_POSITIONAL", "VAR_KEYWORD")
CORRECTED_DEFAULTS = {("method", "moments"): "auto"}
"""By argument and old default. "auto" gives the same model as "moments", except where that fails its own check."""


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def is_same_default(name, old, new):
    """Defaults are recorded as Python or JSON spells them."""
    return old == new or CORRECTED_DEFAULTS.get((name, old.strip("'\""))) == str(new).strip("'\"")


def broken_calls(old, new):
    """Why a call that suited the old arguments might fail, or mean something else, with the new ones."""
    faults, now = [], {argument["name"]: argument for argument in new}
    for place, before in enumerate(old):
        after = now.pop(before["name"], None)
        if after is None:
            faults.append(f"{before['name']} is gone")
        elif before["kind"] in BY_PLACE and (after["kind"] not in BY_PLACE or new.index(after) != place):
            faults.append(f"{before['name']} has moved")
        elif after["kind"] not in (before["kind"], "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{before['name']} is passed in another way")
        elif before["default"] is not None and not is_same_default(before["name"], before["default"], after["default"]):
            faults.append(f"{before['name']} has another default")
    needed = [name for name, added in now.items() if added["default"] is None and added["kind"] not in GATHERING]
    return faults + [f"{name} is new and needed" for name in needed]


def test_names_arguments_and_attributes(released):
    now = describe.python_interface()
    assert sorted(released["python"].keys() - now.keys()) == []
    faults = {name: broken_calls(old, now[name]) for name, old in released["python"].items()}
    assert {name: found for name, found in faults.items() if found} == {}


def test_flags(released):
    now = describe.command_flags()
    assert sorted(released["flags"].keys() - now.keys()) == []
    for flag, old in released["flags"].items():
        new = now[flag]
        assert new["takes_value"] == old["takes_value"], flag
        assert is_same_default(flag.partition("--")[2], old["default"], new["default"]), flag
        assert new["repeats"] >= old["repeats"], flag
        assert not new["choices"] or set(old["choices"] or [None]) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag in released["flags"]}
    needed = {flag for flag, new in now.items() if new["required"] and flag.split()[0] in commands}
    assert needed <= {flag for flag, old in released["flags"].items() if old["required"]}


def test_json_keys(released):
    now = describe.json_keys(released["json"])
    lost = {line: sorted(set(keys) - set(now[line])) for line, keys in released["json"].items()}
    assert {line: keys for line, keys in lost.items() if keys} == {}


@pytest.mark.parametrize(
    ("changed", "faults"),
    [
        (lambda a, b=1, *, c=2, d=3: None, []),
        (lambda a=0, b=1, c=2: None, []),
        (lambda a, b=1: None, ["c is gone"]),
        (lambda a, *, b=1, c=2: None, ["b has moved"]),
        (lambda a, b=1, *, c=3: None, ["c has another default"]),
        (lambda a, b=1, *, c=2, d: None, ["d is new and needed"]),
    ],
)
def test_growth_passes_and_a_break_is_noticed(changed, faults):
    assert broken_calls(describe.arguments_of(lambda a, b=1, *, c=2: None), describe.arguments_of(changed)) == faults
