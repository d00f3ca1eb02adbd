"""Whatever a release offered is still there, and gives the same samples. More may be added."""

import json
from pathlib import Path

import pytest

from tests.compatibility import kinds, record

RELEASES = {path.stem: json.loads(path.read_text()) for path in Path(record.__file__).parent.glob("*.json")}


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
    assert broken(RELEASES["1.0.0"][name], record.network_outputs(name, tmp_path)) == []


def test_seeded_output_of_chains_and_stopping_rules():
    assert broken(RELEASES["1.0.0"]["others"], record.other_outputs()) == []


@pytest.mark.parametrize("name", kinds.NAMES)
def test_samples_and_solutions_of_every_later_kind_of_model(name, tmp_path):
    assert broken(RELEASES["1.1.0"][name], kinds.outputs(name, tmp_path)) == []


@pytest.fixture(scope="module")
def surface(tmp_path_factory):
    return record.surface(tmp_path_factory.mktemp("surface"), record.COMMANDS | kinds.COMMANDS)


@pytest.mark.xdist_group("surface")
@pytest.mark.parametrize("release", sorted(RELEASES))
def test_names_arguments_attributes_flags_and_json_keys(release, surface):
    old = dict(RELEASES[release]["surface"])
    for call, promised in old.pop("arguments").items():
        present = surface["arguments"][call]
        for name, (place, default) in promised.items():
            # One that had to be given may gain a default.
            assert present[name][0] == place and default in (None, present[name][1]), (call, name)
        assert all(present[name][1] for name in present.keys() - promised), f"{call} needs a new argument"
    for kind, groups in old.items():
        for name, members in groups.items():
            assert set(members) <= set(surface[kind][name]), (kind, name)


def test_control_a_change_is_seen():
    assert broken({"a": [1.0, "x"], "b": 2}, {"a": [1.0, "x"], "b": 2, "c": 3}) == []
    assert len(broken({"a": [1.0, "x"], "b": 2, "c": [1]}, {"a": [1.000001, "y"], "c": [1, 2]})) == 4
