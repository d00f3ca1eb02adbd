"""The parser and interval arithmetic, against Python's own evaluation."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpupsi
from experiments.models import tandem
from gpupsi._backends.base import Slots
from gpupsi._backends.numpy.backend import exact_sums
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.algebra import spelt
from gpupsi._expressions.parser import parse
from gpupsi._model.scope import Scope
from tests.helpers import ALARM, fit, opened
from tests.oracles.brute_force import every_box

SCOPE = Scope({"half": 0.5}, ["q0", "q1"])
MODEL = tandem(2, 3)
BOXES = every_box(opened(MODEL, "numpy").system)


def grow(inner):
    binary = st.sampled_from(["+", "-", "*", "/", "//", "%", "<", "<=", "==", "!=", ">", ">="])
    return st.one_of(
        st.builds("{} {} {}".format, inner, binary, inner),
        st.builds("({}) {} ({})".format, inner, binary, inner),
        st.builds("(({} {} {}) != 0)".format, inner, st.sampled_from(["and", "or", "and not"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("{}({})".format, st.sampled_from(["abs", "-"]), inner),
    )


expressions = st.recursive(st.sampled_from(["q0", "q1", "q0", "half", "0", "2", "3"]), grow, max_leaves=7)


def in_python(text, q0, q1):
    try:
        return float(eval(text, {}, {"q0": q0, "q1": q1, "half": 0.5}))
    except ZeroDivisionError:
        return math.nan


@settings(max_examples=300)
@given(expressions)
def test_bounds_enclose_what_python_computes(text):
    code = parse(text, SCOPE, "test")
    grid = np.array(list(itertools.product(range(4), repeat=2))).T
    values = intervals.values(code, grid)
    # After inexact division, the floor of a rounded quotient may differ from Python's exact one.
    if not (" / " in text and ("//" in text or "%" in text)):
        assert values == pytest.approx([in_python(text, *state) for state in grid.T.tolist()], nan_ok=True)
    for box, low, high in zip(BOXES.transpose(2, 0, 1), *intervals.bounds(code, *BOXES), strict=True):
        inside = values[((box[0] <= grid.T) & (box[1] >= grid.T)).all(axis=1)]
        assert math.isnan(low) or (low <= inside.min() and inside.max() <= high)
    assert np.array_equal(
        intervals.values(parse(spelt(code, ["q0", "q1"]), SCOPE, "test"), grid), values, equal_nan=True
    )


@settings(max_examples=60)
@given(st.lists(expressions, min_size=1, max_size=4))
def test_kernels_bound_as_the_reference_does(backend, texts):
    codes, results = [parse(text, SCOPE, "test") for text in texts], []
    for place in opened(MODEL, backend), opened(MODEL, "numpy"):
        values = place.empty((2, len(codes), 100), np.float64)
        pending = place.evaluate(
            place.upload(BOXES.astype(place.word)), Slots(100), codes, values, listing=True
        )
        results.append((place.download(values), sorted(place.numbers_of(pending))))
    assert np.array_equal(results[0][0], results[1][0], equal_nan=True) and results[0][1] == results[1][1]


magnitudes = st.floats(1e-100, 1e149) | st.integers(0, 2**40).map(float) | st.integers(0, 3).map(float)


@settings(max_examples=60)
@given(
    st.lists(magnitudes | magnitudes.map(lambda x: -x) | st.just(math.nan), min_size=1, max_size=6),
    st.integers(1, 3000),
)
def test_kernels_add_exactly(backend, numbers, size):
    values, place = np.resize(numbers, (1, 1, size)), opened(MODEL, backend)
    assert place.total(place.upload(values), 1) == [exact_sums(values.ravel())]


@settings(max_examples=1000)
@given(
    st.text(max_size=30)
    | st.lists(
        st.sampled_from([*"()+-*/%<>=!,.`'\" e19_", "q0", "min", "abs", "not ", " and ", "1e999"])
    ).map("".join)
)
def test_fuzzed_text_parses_or_is_refused(text):
    try:
        code = parse(text, SCOPE, "place")
    except gpupsi.ModelError as error:
        assert str(error).startswith("place: ")
    else:
        assert intervals.values(code, np.ones((2, 1))).shape == (1,)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("q0 = 3", "Write == to compare"),
        ("q0 && q1", "Write 'and'"),
        ("qq0 > 1", "Did you mean 'q0'"),
        ("mx(q0, 1)", "Did you mean 'max'"),
        ("0,5 * q0", "decimals with a point"),
        ("(q0", r"column 4: expected '\)'"),
        ("__import__('os').system('true')", "no function is named"),
        ("q0; }", "expected an operator"),
        ("1e200", "too large"),
        ("(" * 51 + "1" + ")" * 51, "nested"),
        ("-" * 5000 + "1", "nested"),
        ("(1 + 1 * " * 40 + "1" + ")" * 40, "nested too deeply"),
        ("1 < (" * 30 + "q0" + ") < 2" * 30, "over the limit"),
        ("1+" * 60_000 + "1", "over the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(gpupsi.ModelError, match=message):
        parse(text, SCOPE, "place")


def test_a_sum_over_thousands_of_queues_is_not_deep():
    names = [f"q{k}" for k in range(5000)]
    assert intervals.extent(parse(" + ".join(names), Scope({}, names), "test"), (2,) * 5000) == (0, 10_000)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("exp(q - 300)", lambda q: np.exp(q - 300)),
        ("log(q / 7 + 1e-9)", lambda q: np.log(q / 7 + 1e-9)),
        ("sqrt(q)", np.sqrt),
        ("-(q - 9) ** 3 + 2 ** -2 ** 2", lambda q: -((q - 9) ** 3) + 1 / 16),
        ("(q - 9) ** 2", lambda q: (q - 9) ** 2),
        ("q ** 0.7 * 0.99 ** q", lambda q: q**0.7 * 0.99**q),
    ],
)
def test_powers_and_logarithms_match_numpy_and_their_bounds_hold(text, function):
    code, counts = parse(text, Scope({}, ["q"]), "here"), np.arange(600)
    found = intervals.values(code, counts[None])
    assert found == pytest.approx(function(counts.astype(float)), rel=1e-14, abs=0)
    low, high = intervals.bounds(code, counts[None, :-20], counts[None, 20:])
    assert all((low <= found[k : k + 580]).all() and (found[k : k + 580] <= high).all() for k in range(21))
    assert parse(algebra.spelt(code, ["q"]), Scope({}, ["q"]), "here") == code


def test_a_rate_may_be_a_power(backend):
    model = gpupsi.Model(
        {"q": {"capacity": 6, "rate": "q ** 0.5"}}, arrivals=[{"rate": "2 * exp(-q / 3)", "to": "q"}]
    )
    found, expected = (gpupsi.sample(model, 3000, seed=1, backend=each)["q"] for each in (backend, "numpy"))
    weights = np.cumprod([1, *(2 * np.exp(-k / 3) / (k + 1) ** 0.5 for k in range(6))])
    assert (
        np.array_equal(found, expected)
        and fit(np.bincount(found, minlength=7), weights / weights.sum()) > ALARM
    )
