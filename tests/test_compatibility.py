"""Whatever release 1.0.0 offered is still there, and gives the same numbers. More may be added."""

import json

import pytest

from tests.compatibility import record
from tests.helpers import ROOT

RELEASE = json.loads((ROOT / "tests" / "compatibility" / "1.0.0.json").read_text())


def broken(old, new, place=""):
    """The places where `new` lacks or changes something of `old`."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [at for key in old for at in broken(old[key], new.get(key, "missing"), f"{place}/{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [at for k, item in enumerate(old) for at in broken(item, new[k], f"{place}/{k}")]
    # The ends of an interval come from SciPy, whose last digits may change; the solver promises 1e-9.
    close = isinstance(old, float) and new == pytest.approx(old, rel=1e-8, abs=0)
    return [] if close or old == new else [f"{place}: {old!r} became {new!r}"]


@pytest.mark.parametrize("name", record.MODELS)
def test_seeded_output_of_every_call(name, tmp_path):
    assert broken(RELEASE[name], record.network_outputs(name, tmp_path)) == []


def test_seeded_output_of_chains_and_stopping_rules():
    assert broken(RELEASE["others"], record.other_outputs()) == []


def test_names_arguments_attributes_flags_and_json_keys(tmp_path):
    old, new = dict(RELEASE["surface"]), record.surface(tmp_path)
    promised = old.pop("arguments")
    for call, arguments in promised.items():  # one that had to be given may gain a default
        for name in (name for name, (_, default) in arguments.items() if default is None):
            new["arguments"][call][name][1] = None
    assert broken(promised, new["arguments"]) == []
    for call, arguments in promised.items():
        added = new["arguments"][call].keys() - arguments
        assert all(new["arguments"][call][name][1] for name in added), f"{call} needs a new argument"
    for kind, groups in old.items():
        for name, members in groups.items():
            assert set(members) <= set(new[kind][name]), (kind, name)


def test_control_a_change_is_seen():
    assert broken({"a": [1.0, "x"], "b": 2}, {"a": [1.0, "x"], "b": 2, "c": 3}) == []
    assert len(broken({"a": [1.0, "x"], "b": 2, "c": [1]}, {"a": [1.000001, "y"], "c": [1, 2]})) == 4
