"""PRISM's language, against published figures and closed forms."""

import math

import numpy as np
import pytest

import gpupsi
from experiments.imports import FILES
from gpupsi._cli.main import main
from tests.helpers import ALARM, FAULTS, covers, mutations

WALK = """ctmc
const int N; const double up = 1/2; const bool fast = false;
global laps : [0..1];
formula top = x = N;
module walk
  x : [-2..N] init 0;
  on : bool init true;
  [step] on & !top -> up : (x'=x+1) + up : true;
  []     x > -2 -> (fast ? 2 : 1) : (x'=x-1);
  []     true -> 3 : (on'=!on);
  []     x = 0 -> (laps'=1-laps);
endmodule
module clock
  [step] true -> 1.5 : true;
  [step] true -> 0.5 : true;
endmodule
label "low" = x < 0 => on;
rewards "steps" [step] x >= 0 : 2; on : 10; endrewards
rewards [] true : 1; endrewards
"""


@pytest.fixture
def load(tmp_path):
    def loaded(text, properties=None, **parameters):
        (tmp_path / "m.sm").write_text(text)
        (tmp_path / "m.csl").write_text(properties or "")
        return gpupsi.load(tmp_path / "m.sm", parameters, properties=properties and tmp_path / "m.csl")

    return loaded


@pytest.mark.parametrize(
    ("name", "parameters", "exact"),
    [
        ("kanban", {"t": 1}, 0.092584635),
        ("kanban", {"t": 2}, 0.17387171),
        ("tandem", {"c": 15}, 15.798592927),
    ],
)
def test_published_figures(name, parameters, exact):
    """Those of the Quantitative Verification Benchmark Set (Hartmanns et al. 2019), for these models."""
    assert list(gpupsi.solve(gpupsi.load(FILES / f"{name}.sm", parameters)).values()) == pytest.approx(
        [exact]
    )


def test_a_box_with_states_that_the_start_never_reaches_gets_pairs():
    found = gpupsi.estimate(gpupsi.load(FILES / "tandem.sm", {"c": 255}), 64, seed=1, confidence=1 - ALARM)
    assert found.method == "pairs" and covers(found["customers"], 255.828097)


def test_negative_ranges_synchronisation_and_rewards(load):
    states = [(x, on) for x in range(-2, 3) for on in (0, 1)]
    rates = np.array(
        [
            [(b == (x + 1, 1) and on) + (b == (x - 1, on)) + 3.0 * (b == (x, 1 - on)) for b in states]
            for x, on in states
        ]
    )
    chances = np.linalg.lstsq(
        np.vstack([(rates - np.diag(rates.sum(axis=1))).T, np.ones(10)]), np.eye(11)[10]
    )[0]
    x, on = np.array(states).T
    exact = {
        "property1": chances @ (x == 2),
        "named": chances @ (3 + (x > -2) + (x == 0)),
        "property3": chances @ (2 * 2 * on * (x >= 0) * (x < 2) + 10 * on),
        "low": chances @ ((x >= 0) | on),
    }
    model = load(
        WALK, 'const int K = N;\nS=? [ top | x > K ]\n"named": R{2}=? [ S ]; R=? [S] // the first', N=2
    )
    solution = gpupsi.solve(model)
    assert {name: solution[name] for name in exact} == pytest.approx(exact)
    assert solution["steps"] == solution["property3"] and solution["reward2"] == solution["named"]
    assert gpupsi.solve(model, measures="x")["x"] == pytest.approx(chances @ x)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("7 / 2", 3.5),
        ("pow(x, x + y) + log(x + 5, y + 1)", 84),
        ("min(2.5) + max(x)", 5.5),
        ("2 - 3 - -4 * 2", 7),
        ("mod(-7, 3) + floor(2.5) + ceil(0.1) + round(2.5)", 8),
        ("pow(x, 2) + pow(2, x) + 2 ^ 0.5", 17 + math.sqrt(2)),
        ("log(x + 5, 2) + func(max, 1, x, 2)", 6),
        ("x = 1 ? 5 : x = 3 ? 6 : 7", 6),
        ("(!x = 3 | false) ? 1 : 2", 2),
        ("(true | false & false) & (false => false) & (false <=> x < 1) ? 1 : 0", 1),
        ("(x > 1 = true) ? 1e1 : .5", 10),
    ],
)
def test_expressions(load, text, value):
    model = load(
        f"ctmc module m x : [0..4] init 3; y : [0..1] init 1; endmodule rewards true : {text}; endrewards"
    )
    assert gpupsi.solve(model)["reward1"] == pytest.approx(value)


def test_renaming_is_at_once_and_after_formulas(load):
    text = """ctmc formula room = a < 2 - b; const double r = 1; const double s = 3;
    module one a : [0..2]; [] room -> r : (a'=a+1); [] a > 0 -> 2 : (a'=a-1); endmodule
    module two = one [a=b, b=a, r=s] endmodule
    init a = 0 & b = 1 endinit"""
    weights = {(a, b): 0.5**a * 1.5**b for a in range(3) for b in range(3 - a)}
    assert gpupsi.solve(load(text), measures="b")["b"] == pytest.approx(
        sum(b * w for (_, b), w in weights.items()) / sum(weights.values())
    )


def test_constants_can_be_swept_unless_they_went_into_a_number(load, tmp_path, capsys):
    model = load(WALK + "const double p = 2; const double q = pow(p, 0.5);", N=1)
    assert model.with_parameters({"N": 3}).capacities[1] == 5 and "p" not in model.parameters
    assert (
        main(
            [
                "sweep",
                str(tmp_path / "m.sm"),
                "--vary",
                "N=1,2",
                "--set",
                "fast=true",
                "-n",
                "9",
                "--measure",
                "N + fast",
            ]
        )
        == 0
    )
    assert [line.split()[-1] for line in capsys.readouterr().out.splitlines()[2:4]] == ["2", "3"]


def test_convert_gives_the_same_numbers(load, tmp_path):
    model = load(WALK, "S=? [ top ]", N=2)
    assert (
        main(
            [
                "convert",
                str(tmp_path / "m.sm"),
                "--set",
                "N=2",
                "--properties",
                str(tmp_path / "m.csl"),
                "-o",
                str(tmp_path / "m.toml"),
            ]
        )
        == 0
    )
    assert 'add = { "x+2" = -1 }' in (tmp_path / "m.toml").read_text()
    assert (again := gpupsi.load(tmp_path / "m.toml")) == model
    assert dict(gpupsi.estimate(model, 64, method="pairs", seed=1)) == dict(
        gpupsi.estimate(again, 64, method="pairs", seed=1)
    )


def test_everything_that_is_refused_is_named_at_once(load):
    text = "mdp module m x : int; y : [0..3]; [] true -> (x'=x-1); endmodule"
    text += " init y > 0 endinit system m / {a} endsystem"
    with pytest.raises(gpupsi.ModelError) as caught:
        load(text)
    assert all(part in str(caught.value) for part in ("mdp", "'x'", "init", "system"))


@pytest.mark.parametrize(
    ("model", "properties", "exact"),
    [
        ("renamed.sm", None, {"first_on": 0.5, "second_on": 0.8}),
        ("buffer.sm", "named.csl", {"property2": 16 / 31, "property2_": 1 / 31}),
        ("buffer.sm", "mixed.csl", {"idle": 16 / 31}),
        ("buffer.sm", "init.csl", {"home": 16 / 31}),
        ("unranged.sm", None, {"length": 1}),
        ("two_ends.sm", None, {"dead": 0.25, "busy": 0.25}),
    ],
    ids=range(6),
)
def test_corners_of_the_language(model, properties, exact):
    solution = gpupsi.solve(gpupsi.load(FAULTS / model, properties=properties and FAULTS / properties))
    assert {name: solution[name] for name in exact} == pytest.approx(exact)


def test_what_cannot_be_answered_is_left_out_with_a_note(load):
    text = WALK + 'rewards "infinite" true : 1 / x; endrewards'
    properties = """const double T; "soon": P=? [ F<=T top ]
    S=? [ top ] * 2
    "open": S=? [ x < T ]
    "typo": S=? [ y = 1 ]
    "steps": R{"infinite"}=? [ S ]
    "stuck": S=? [ "deadlock" ]
    "high": S=? [ top ]"""
    solution = gpupsi.solve(load(text, properties, N=2))
    assert list(solution) == ["stuck", "high", "steps (rewards)", "reward2", "low"]
    assert solution["stuck"] == 0 < solution["high"]
    left_out = "soon", "property2", "open", "typo", "steps", "infinite"
    assert sorted(note.split("'")[1] for note in solution.notes) == sorted(left_out), solution.notes


def test_a_numbered_reward_gives_way_to_a_named_one(load):
    text = "ctmc module m x : bool; endmodule rewards true : 1; endrewards"
    text += ' rewards "reward1" true : 2; endrewards'
    assert dict(gpupsi.solve(load(text, 'S=? [ "deadlock" ]'))) == {
        "property1": 1,
        "reward1_": 1,
        "reward1": 2,
    }


def test_an_int_with_no_range_may_go_below_zero(load):
    text = """ctmc module m n : int init 2; [] true -> 1 : (n'=n+1); [] n > -5 -> 2 : (n'=n-1); endmodule
    rewards true : n; endrewards"""
    assert gpupsi.solve(load(text))["reward1"] == pytest.approx(-4)


BOMB = "".join(f"formula f{k + 1} = f{k} + f{k};" for k in range(60))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "const int N;",
            "const int N;const M;const L;global g : [M..L];",
            "no value is given for M, L.*--set M=",
        ),
        ("(x'=x-1)", "(x'=y-1)", "line 9: nothing is named 'y'"),
        ("x > -2", "x > -3", "line 9 sets 'x' to -3, outside -2..2"),
        ("[step] true -> 1.5 : true", "[step] true -> (x'=0)", "not this module's"),
        ("x = N;", "!top;", "defined by itself"),
        ("x = N;", f"f60; formula f0 = x; {BOMB}", "over the limit"),
        ("x = N;", "(" * 500 + "1" + ")" * 500 + ";", "nested over"),
        ("up = 1/2", "up = __import__('os')", "line 2: expected ';'"),
        ("endmodule\nlabel", "\nlabel", "line 17: expected"),
    ],
    ids=range(9),
)
def test_errors_name_the_line_and_the_cure(load, old, new, message):
    with pytest.raises(gpupsi.ModelError, match=message):
        load(WALK.replace(old, new), N=2)


def test_fuzzed_files_load_or_are_refused_in_words(load):
    words, refused = (
        ["", "x", "N", "top", "0", "1e149", "-", "(", ";", "true", '"low"', "pow(x,N)", "module", "1/0"],
        0,
    )
    for damaged in mutations(WALK + '\f"p": S=? [ "low" ]; R{"steps"}=? [ S ]', r"\w+|\S", words, 300):
        try:
            load(*damaged.split("\f"), N=2)
        except gpupsi.ModelError:
            refused += 1
    assert 50 < refused < 300
