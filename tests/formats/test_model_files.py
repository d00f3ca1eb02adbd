"""Model files as people write and save them."""

import copy
import json
import pickle
import tomllib
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpupsi
from experiments.models import lowered
from tests.helpers import EVERYTHING

CLEAN = """# Entrée et café
[parameters]
rho = 0.25

[queues."entrée"]
capacity = 4
rate = 2.0

[queues."back office"]
capacity = 3
service = { kind = "phase-type", initial = [1, 0], generator = [[-2, 2], [0, -3]] }

[[arrivals]]
rate = "2 * rho"
to = "entrée"

[[routes]]
from = "entrée"
to = "back office"
probability = 0.25
partial = false
when_full = "block"

[measures]
busy = "back office > 0 and entrée > 0"
"""


@pytest.fixture
def load(tmp_path):
    def load(data, name="m.toml", **keywords):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return gpupsi.load(tmp_path / name, **keywords)

    return load


VARIANTS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "quoted numbers": CLEAN.replace("= 4", '= "4"').replace("2.0", '" 2.0 "').replace("false", '"False"'),
    "fractions": CLEAN.replace("0.25", '"1/4"'),
    "whole floats": CLEAN.replace("= 4", "= 4.0"),
    "upper-case keys": CLEAN.replace("capacity", "Capacity")
    .replace("[[routes]]", "[[ROUTES]]")
    .replace("when_full", "When-Full"),
    "upper-case options": CLEAN.replace('"block"', '"Block"')
    .replace("phase-type", "Phase_Type")
    .replace(" and ", " AND "),
    "upper-case references": CLEAN.replace('to = "entrée"', 'to = "ENTRÉE"').replace("2 * rho", "2 * Rho"),
    "backquotes": CLEAN.replace('"back office >', '"`back office` >'),
    "single table": CLEAN.replace("[[arrivals]]", "[arrivals]"),
    "json": json.dumps(tomllib.loads(CLEAN)),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_same_model(load, name, caplog):
    assert load(VARIANTS[name]) == load(CLEAN) != load(CLEAN, parameters={"rho": 0.3})
    assert ("Windows-1252" in caplog.text) == (name == "cp1252")


def test_code_and_files_use_the_same_words(load):
    model = load(CLEAN)
    assert gpupsi.Model(**tomllib.loads(CLEAN)) == model == pickle.loads(pickle.dumps(model))
    assert model.queues == ("entrée", "back office") and model.with_parameters({"rho": "1/2"}).parameters == {
        "rho": 0.5
    }


def test_a_model_is_frozen():
    data = tomllib.loads(CLEAN)
    model = gpupsi.Model(**data)
    data["queues"]["entrée"]["capacity"] = model.to_dict()["queues"]["entrée"]["capacity"] = 99
    assert model.with_parameters({}).capacities == (4, 3)


def test_probabilities_may_miss_one_by_rounding():
    routes = [{"from": "a", "to": "b", "probability": chance} for chance in (0.33, 0.56, 0.11)]
    assert (
        len(
            gpupsi.Model(
                {"a": {"capacity": 1, "rate": 1}, "b": {"capacity": 1}}, routes=routes
            )._network.routes
        )
        == 3
    )


GENERATOR = "[[-2, 2], [0, -3]]"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("capacity = 4", "capacty = 4", "queues.entrée: unknown key 'capacty'. Did you mean 'capacity'?"),
        ("[[routes]]", "[[route]]", "top level: unknown key 'route'. Did you mean 'routes'?"),
        (
            'to = "back office"',
            'to = "back ofice"',
            "routes #1.to: no queue is named 'back ofice'. Did you mean 'back office'?",
        ),
        ('"block"', '"blocked"', "routes #1.when_full: unknown option 'blocked'. Did you mean 'block'?"),
        (
            "2 * rho",
            "2 * roh",
            "arrivals #1.rate: in '2 * roh', column 5: no queue or parameter is named 'roh'",
        ),
        ("capacity = 4", 'capacity = "entrée"', "cannot depend on a queue"),
        ("2 * rho", "1 / (rho - rho)", "divides by zero"),
        ("capacity = 4", "capacity = 4.5", "capacity: this must be a whole number from 0 to 1,000,000,000"),
        ("capacity = 4", "capacity = 1e10", "capacity: this must be a whole number"),
        ("capacity = 4", "capacity = true", "expected a number"),
        ("capacity = 4", "capacity = 4\nCAPACITY = 5", "'capacity' is given twice"),
        ("rate = 2.0", "rate = nan", "rate: expected a finite number"),
        ("rate = 2.0", "rate = inf", "numbers must be finite"),
        ("rate = 2.0", "rate = -2", "a rate cannot be negative"),
        ("rate = 2.0", 'rate = "2,5"', "Write decimals with a point"),
        (
            "rate = 2.0",
            "rate = 1/3",
            "not valid TOML: Expected newline or end of document after a statement (at line 7",
        ),
        ("rate = 2.0", "", "'entrée' serves no one"),
        ("rate = 2.0", "rate = 2\nservers = 1e9", None),
        ("rate = 2.0", 'rate = 2\nyields_to = ["entrée"]', "yields to itself"),
        ("capacity = 3", "capacity = 3\nrate = 2", "either 'rate' or 'service'"),
        ("probability = 0.25", "probability = 1.01", "a probability lies between 0 and 1"),
        (
            "[measures]",
            '[[routes]]\nfrom = "entrée"\nto = "entrée"\nprobability = 0.76\n[measures]',
            "routes #2: the routes from 'entrée' have probabilities that sum to 1.01",
        ),
        ("partial = false", "negative = true", "cannot block"),
        ("partial = false", 'choose = "index"', "go together"),
        ("partial = false", 'choose = "index"\nindex = [[1, 2]]', "each count below the capacity: 3, not 2"),
        ("partial = false", 'choose = "index"\nindex = [[1, 3, 2]]', "non-decreasing"),
        ('to = "entrée"', 'to = ["entrée", "entrée"]', "listed twice"),
        ("initial = [1, 0]", "initial = [0.5, 0.4]", "service.initial: these probabilities sum to 0.9"),
        (GENERATOR, "[[-2, 3], [0, -3]]", "generator #1: this row sums to 1"),
        (GENERATOR, "[[2, 2], [0, -3]]", "Make it negative"),
        (GENERATOR, "[[-2, -1], [0, -3]]", "generator #1 #2: a rate cannot be negative"),
        (GENERATOR, "[[-2, 2], [3, -3]]", "never ends"),
        (GENERATOR, "[[-2, 2]]", "call for 2 entries"),
        (GENERATOR, GENERATOR + ", mean = 1", "unknown key 'mean'"),
        (
            f'"phase-type", initial = [1, 0], generator = {GENERATOR}',
            '"erlang", phases = 33, mean = 1',
            "from 1 to 32",
        ),
        ("rho = 0.25", 'rho = 0.25\n"entrée" = 1', "a parameter has the same name"),
        ("rho = 0.25", "rho = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
    ],
    ids=lambda text: str(text)[:24],
)
def test_errors_name_the_file_the_place_and_the_cure(load, old, new, message):
    assert old in CLEAN
    if message is None:  # servers beyond the capacity cost nothing
        assert len(lowered(load(CLEAN.replace(old, new))._network).events) < 20
        return
    with pytest.raises(gpupsi.ModelError) as caught:
        load(CLEAN.replace(old, new))
    assert "m.toml: " in str(caught.value) and message in str(caught.value)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "'queues' is missing"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not valid UTF-8"),
        ("name = '名前'\x81".encode("shift_jis", "ignore") + b"\x81", "Save the file as UTF-8"),
        (b'{"queues": {}, "queues": {}}', "given twice"),
        (b" " * (16 * 2**20 + 1), "over the limit of 16 MB"),
        (json.dumps({"queues": {f"q{k}": {"capacity": 1} for k in range(10_001)}}), "10,000 queues"),
    ],
    ids=range(6),
)
def test_files_that_are_no_model(load, data, message):
    with pytest.raises(gpupsi.ModelError, match=message):
        load(data)


def test_missing_files_and_parameters(load, tmp_path):
    load(CLEAN)
    with pytest.raises(gpupsi.ModelError, match=r"Did you mean 'm\.toml'"):
        gpupsi.load(tmp_path / "n.toml")
    with pytest.raises(gpupsi.ModelError, match="Is a directory"):
        gpupsi.load(tmp_path)
    with pytest.raises(gpupsi.ModelError, match=r"no such parameter\. Did you mean 'rho'"):
        load(CLEAN, parameters={"rh": 1})


def places(data):
    for key, value in (
        data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    ):
        yield data, key
        yield from places(value)


@settings(max_examples=500)
@given(
    st.integers(0, 10**6),
    st.sampled_from(
        [None, True, -1, 0, 0.5, 7, 1e300, 10**400, "", "a", "x", [], [[]], ["a", 1], {}, {"a": {}}]
    ),
)
def test_any_value_anywhere_is_taken_or_refused(number, junk):
    data = EVERYTHING.to_dict()
    everywhere = list(places(data))
    owner, key = everywhere[number % len(everywhere)]
    owner[key] = copy.deepcopy(junk)
    try:
        assert lowered(gpupsi.Model(**data)._network).total_rate > 0
    except gpupsi.ModelError as error:
        assert str(error).startswith(tuple(data))
