"""Coupled pairs: unbiased, honest, and a function of the model, the seed and the index."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import gpupsi
from experiments.models import erlang, overloaded_batches, polling, tandem, unlimited
from experiments.peers import forget_pilots
from gpupsi._analysis.facts import facts_of
from gpupsi._backends.processors import choose_processors
from gpupsi._cli.main import main
from gpupsi._methods.means.pairs import Lengths, PairsJob
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.pairs.pilot import pairs_spec
from gpupsi._runs.options import Options
from gpupsi._stop import Stop
from tests.helpers import ALARM, EXACT, LOADED, agrees, covers, queue

KANBAN = gpupsi.load("kanban_line")


def short_runs(model, n, corrects, lengths=Lengths(8, 96, 8), backend="cpu"):  # noqa: B008
    job = PairsJob(
        pairs_spec(facts_of(model._network)),
        1,
        Options(max_horizon=10**6),
        MeasureSet(model._parse_measures({"q": "q0"}), facts_of(model._network).static_extent),
        lengths,
        corrects,
    )
    tally = job.worker(choose_processors(backend, 1, None)[0], Stop()).batch(0, n)
    return job.estimates(tally, 1 - ALARM)["q"]


def test_the_correction_removes_the_bias_of_far_too_short_runs():
    corrected, plain = (short_runs(unlimited(0.9), 2**14, corrects) for corrects in (True, False))
    assert covers(corrected, 9) and corrected.low > plain.high


def test_corrections_beyond_a_measures_range_widen_its_interval():
    found = short_runs(tandem(1, 30, 1.0), 256, True, Lengths(8, 16, 8))
    assert covers(found, 15) and found.high - found.low > 10  # values within 0 to 30 would give under 8


def test_independent_stretches_keep_the_mean():
    assert (
        covers(found := short_runs(unlimited(0.8), 2**14, True, Lengths(8, 96, 8, 160)), 4)
        and found.low > 3.5
    )


def test_intervals_hold_the_exact_value_as_often_as_they_say():
    model = overloaded_batches(20)
    exact = gpupsi.solve(model, measures="q0")["q0"]
    hits = sum(
        covers(gpupsi.estimate(model, 64, measures="q0", method="pairs", seed=s, threads=1)["q0"], exact)
        for s in range(150)
    )
    assert stats.binomtest(hits, 150, 0.95).pvalue > ALARM


@pytest.mark.parametrize(
    "model",
    [polling(), overloaded_batches(), tandem(1, 20, 0.8, erlang(32))],
    ids=["polling", "batches", "erlang"],
)
def test_models_that_envelopes_are_poor_on(model):
    assert agrees(model, dict(gpupsi.solve(model, measures="q0")), method="pairs")


def test_a_difference_in_parity_does_not_keep_pairs_apart():
    events = [{"rate": 1, "set": {"ring": f"(ring + {step}) % 6"}} for step in (1, 5)]
    found = gpupsi.estimate(
        gpupsi.Model({"ring": {"capacity": 5}}, events=events),
        256,
        measures="ring % 2",
        method="pairs",
        seed=1,
    )
    assert found.tuning["period"] and abs(found["ring % 2"].value - 0.5) < 0.05


def test_every_backend_and_batch_gives_the_same_sums(backend):
    model = tandem(2, 3, 0.8, erlang(2))
    assert short_runs(model, 70, True, backend=backend) == short_runs(model, 70, True, backend="numpy")
    ways = [{"backend": backend}, {"backend": "cpu", "threads": 3}]
    first, second = (
        forget_pilots() or gpupsi.estimate(model, 130, method="pairs", seed=1, **way) for way in ways
    )
    assert dict(first) == dict(second) and first.tuning == second.tuning
    assert np.array_equal(first.distributions["q0"], second.distributions["q0"])


def test_the_report_agrees_with_the_solver():
    model = tandem(2, 5, 0.9, erlang(3), when_full="block")
    found, exact = (
        gpupsi.estimate(model, 512, method="pairs", seed=1, confidence=1 - ALARM),
        gpupsi.solve(model),
    )
    assert all(found[name].low - 1e-12 <= exact[name] <= found[name].high + 1e-12 for name in exact)
    assert found.distributions["q0"] @ np.arange(6) == pytest.approx(found["q0.mean"].value)


def test_auto_takes_samples_where_they_couple_and_else_pairs():
    data = KANBAN.to_dict()
    for name in "cards1", "cards2", "cards3":
        data["queues"][name]["start"] = 30
    found = [
        gpupsi.estimate(model, 64, seed=1)
        for model in (LOADED, gpupsi.load("central_server"), gpupsi.Model(**data))
    ]
    assert [(each.method, each.guarantee) for each in found] == [("samples", "exact samples")] * 2 + [
        ("pairs", "unbiased")
    ]


def test_a_slow_model_keeps_its_samples_only_if_their_number_is_given():
    model = tandem(1, 20, 0.8, erlang(10))
    assert gpupsi.estimate(model, 4096, measures="q0", seed=1).method == "samples"
    assert gpupsi.estimate(model, measures="q0", backend="cpu", seed=1).method == "pairs"


def test_aims_sweeps_and_the_command(capsys):
    found = gpupsi.estimate(KANBAN, relative_error=0.01, method="pairs", seed=1)["finished"]
    assert 0.003 < (found.high - found.low) / 2 / found.value < 0.01
    assert gpupsi.estimate(KANBAN, seconds=0.3, method="pairs").samples >= 64
    swept = gpupsi.sweep(LOADED, {"rho": [0.5, 1]}, 256, method="pairs", seed=1, confidence=1 - ALARM)
    assert covers(swept["mean"][1], 4) and not covers(swept["mean"][0], 4)
    assert main(["estimate", "kanban_line", "-n", "64", "--method", "pairs", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["method"], printed["format"]) == ("pairs", 2) and printed["tuning"]["warm_up"] > 0


def test_a_checkpoint_keeps_the_tuning_and_the_method(tmp_path):
    gpupsi.estimate(KANBAN, 64, method="pairs", seed=1, checkpoint=tmp_path)
    assert dict(gpupsi.estimate(KANBAN, 200, checkpoint=tmp_path)) == dict(
        gpupsi.estimate(KANBAN, 200, method="pairs", seed=1)
    )
    with pytest.raises(gpupsi.GpupsiError, match="another method"):
        gpupsi.estimate(KANBAN, 300, method="samples", checkpoint=tmp_path)


def test_forward_runs_say_that_they_may_be_biased():
    found = gpupsi.estimate(KANBAN, 128, method="forward", seed=1, confidence=1 - ALARM)
    assert covers(found["finished"], EXACT["kanban_line"]["finished"])
    assert found.guarantee == "none" and "may be biased" in str(found)


def wells(size):
    """Most of the probability is at the top, and the start is at the bottom."""
    arrivals = [{"rate": f"if(q < {size // 3}, 0.3, 3)", "to": "q"}]
    return gpupsi.Model({"q": {"capacity": size, "rate": 1}}, arrivals=arrivals, measures={"q": "q"})


@pytest.mark.parametrize("size", [9, 18, 60])
def test_two_wells_give_the_right_answer_or_a_warning(size):
    try:
        found = gpupsi.estimate(wells(size), 256, method="pairs", seed=1, confidence=1 - ALARM)
    except gpupsi.CouplingError as error:
        assert size > 9 and "method='forward'" in str(error)
    else:
        assert covers(found["q"], gpupsi.solve(wells(size))["q"]) or "cannot be trusted" in " ".join(
            found.notes
        )


def test_pairs_that_do_not_meet_offer_forward_runs():
    with pytest.raises(gpupsi.CouplingError, match="method='forward'"):
        gpupsi.estimate(queue(3000, arrivals=1.1), 64, method="pairs", max_horizon=256)


def test_meeting_times_bound_the_true_distance_from_steady_state():
    times = gpupsi.coupling_times(queue(10, arrivals=1.5), 4000, method="pairs", seed=1)
    step = np.diag([0.6] * 10, 1) + np.diag([0.4] * 10, -1) + np.diag([0.4, *[0] * 9, 0.6])
    steady = 1.5 ** np.arange(11) / sum(1.5**k for k in range(11))
    for events in 10, 40, 80:
        distance = np.abs(np.linalg.matrix_power(step, events)[0] - steady).sum() / 2
        assert distance - 0.03 < times.distance(events) < min(4 * distance, 1.01) + 0.03
    assert math.isfinite(times.warm_up()) and times.plot().axes
