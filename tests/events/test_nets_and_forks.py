"""Immediate events, forks and waiting regions, against exact answers and independent solvers."""

import numpy as np
import pytest

import gpupsi
from experiments.models import erlang
from gpupsi._cli.main import main
from tests.helpers import ALARM, EXACT, covers, fit
from tests.oracles import tagged

SURE = {"seed": 1, "confidence": 1 - ALARM}


@pytest.mark.parametrize("name", ["two_machines", "mirrored_disks", "scatter_gather"])
def test_the_examples(name, tmp_path):
    found = gpupsi.estimate(gpupsi.load(name), **SURE)
    assert not found.short and all(
        found[key].low - 1e-7 < value < found[key].high + 1e-7 for key, value in EXACT[name].items()
    )
    assert main(["check", name, "--plot", str(tmp_path / "net.png")]) == 0


def random_net(seed):
    """Immediate events move tokens onwards only, so they end, and timed ones can empty every place."""
    random, unit = np.random.default_rng(seed), np.eye(4, dtype=int)
    moves = [
        (2.0, None, unit[0]),
        (0.7, None, unit[1]),
        *((random.uniform(0.5, 2), None, -each) for each in unit),
    ]
    for _ in range(3):
        first, second = sorted(random.choice(4, 2, replace=False))
        moves.append(
            (
                random.uniform(1, 3),
                int(random.integers(2)),
                unit[second] - random.integers(1, 3) * unit[first],
            )
        )
    events = [
        ({"rate": rate} if rank is None else {"weight": rate, "priority": rank})
        | {"name": f"t{k}", "add": dict(zip("abcd", change.tolist(), strict=True))}
        for k, (rate, rank, change) in enumerate(moves)
    ]
    return gpupsi.Model({name: {"capacity": 2} for name in "abcd"}, events=events), moves


@pytest.mark.parametrize("seed", range(6))
def test_random_nets(seed):
    model, moves = random_net(seed)
    exact = gpupsi.solve(model)
    assert [exact[f"{name}.mean"] for name in "abcd"] == pytest.approx(
        tagged.net_means((0,) * 4, moves, 2), abs=1e-5
    )
    flows = [exact[f"t{k}.throughput"] for k in range(len(moves))]
    assert flows @ np.array([change for *_, change in moves]) == pytest.approx(0, abs=1e-9)
    if seed < 2:
        found = gpupsi.estimate(model, 256, method="pairs", **SURE)
        assert all(covers(found[name], exact[name]) for name in ("d.mean", "t6.throughput", "t0.throughput"))


def test_samples_and_paths_see_only_states_in_which_time_passes():
    model = gpupsi.load("two_machines")
    exact, drawn = gpupsi.solve(model), gpupsi.sample(model, 3000, seed=1)
    numbers = {tuple(row): k for k, row in enumerate(exact.counts.tolist())}
    assert (
        fit(
            np.bincount([numbers[tuple(row)] for row in drawn.counts.tolist()], minlength=len(numbers)),
            exact.probabilities,
        )
        > ALARM
    )
    assert gpupsi.sample(model, 3, seed=1, start=7).counts.tolist() == drawn.counts[7:10].tolist()
    run = gpupsi.simulate(model, events=200, seed=1)
    assert len(run.times) == 201 and not run["deciding"].any() and (np.diff(run.times) > 0).all()


@pytest.mark.parametrize(("otherwise", "is_empty"), [("gate < 1", True), ("gate < 1 and a > 0", False)])
def test_a_place_that_is_always_left_at_once_is_known_to_be_empty(otherwise, is_empty):
    events = [
        {"rate": 1, "add": {"a": -1, "b": 1}},
        {"weight": 1, "when": "gate >= 1", "add": {"b": -1, "a": 1}},
        {"weight": 1, "when": otherwise, "add": {"b": -1, "a": 1}},
        *({"rate": 1, "add": {"gate": step}} for step in (1, -1)),
    ]
    model = gpupsi.Model({"a": {}, "b": {"start": 1}, "gate": {"capacity": 1}}, events=events)
    found = gpupsi.estimate(model, 64, method="pairs", measures=["b", "b.mean"], **SURE)
    for each in found.values():
        assert covers(each, gpupsi.solve(model, measures="b")["b"]) and (each.high == 0) == is_empty


def test_a_loop_needs_a_way_out():
    queues, loop = (
        {"a": {"start": 1}, "b": {}, "c": {}},
        [{"weight": 3, "add": {"a": -1, "b": 1}}, {"weight": 1, "add": {"a": 1, "b": -1}}],
    )
    with pytest.raises(gpupsi.ModelError, match="for ever in no time"):
        gpupsi.estimate(gpupsi.Model(queues, events=loop))
    loop += [{"weight": 1, "add": {"b": -1, "c": 1}}, {"rate": 2, "add": {"c": -1, "a": 1}}]
    found = gpupsi.solve(
        gpupsi.Model(queues, events=[loop[0] | {"name": "round"}, *loop[1:]]),
        measures=["c", "round.throughput"],
    )
    assert list(found.values()) == pytest.approx([1, 4])


def forked(rates, users=2, discipline="fcfs", **keys):
    names = [f"b{k}" for k in range(len(rates))]
    queues = {name: {"rate": rate, "discipline": discipline} for name, rate in zip(names, rates, strict=True)}
    routes = [
        {"from": "users", "to": "f"},
        {"from": "j", "to": "users"},
        *({"from": name, "to": "j"} for name in names),
    ]
    return gpupsi.Model(
        {"users": {"servers": "inf", "rate": 0.3, "start": users}, **queues},
        forks={"f": {"to": names, "join": "j", **keys}},
        routes=routes,
    )


@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
@pytest.mark.parametrize(("rates", "quorum"), [((1, 2), 2), ((3, 2, 1.5), 3), ((4, 5), 1)], ids=str)
def test_forks_against_a_list_of_jobs(rates, quorum, discipline):
    model, exact = (
        forked(rates, 2, discipline, quorum=quorum),
        tagged.fork_means(2, 0.3, rates, quorum, discipline == "ps"),
    )
    found = gpupsi.estimate(model, 256, method="pairs", measures=["f", "f.time", "sojourn(f)"], **SURE)
    time = exact / (2 - exact) / 0.3
    assert covers(found["f"], exact) and covers(found["f.time"], time) and covers(found["sojourn(f)"], time)
    if quorum == len(rates):
        assert list(
            gpupsi.solve(model, measures=["f", "sojourn(f)", "sojourn(system)"]).values()
        ) == pytest.approx([exact, time, time + 1 / 0.3])


def test_many_tasks_and_nested_forks():
    """With one user, a job lasts as long as its slowest task."""
    assert gpupsi.solve(forked([50], 1, tasks=40), measures="f.time")["f.time"] == pytest.approx(0.8)
    data = forked([1, 1], 1).to_dict()
    data["queues"]["b2"], data["forks"]["f"]["to"] = {"rate": 1}, ["inner", "b2"]
    data["forks"]["inner"] = {"to": ["b0", "b1"], "join": "k"}
    data["routes"][2:] = [
        {"from": a, "to": b} for a, b in (("b0", "k"), ("b1", "k"), ("k", "j"), ("b2", "j"))
    ]
    found = gpupsi.solve(gpupsi.Model(**data), measures=["f.time", "sojourn(inner)", "sojourn(b0)"])
    assert list(found.values()) == pytest.approx([11 / 6, 1.5, 1])


def test_exact_samples_of_a_fork():
    model = forked((1, 2))
    exact = gpupsi.solve(model).distribution("f")
    assert fit(np.bincount(gpupsi.sample(model, 2000, seed=1)["f"]), exact) > ALARM


def open_fork(tasks=1, onward=0.0, second=None):
    """Two branches, of which one is a line. Some of the jobs go on to a small queue."""
    queues = {"a": {"rate": 4 * tasks}, "c": {"rate": 6 * tasks}, "b": second or {"rate": 5 * tasks}}
    routes = [{"from": a, "to": b} for a, b in ("ac", "cj", "bj")]
    return gpupsi.Model(
        queues | {"z": {"rate": 2, "capacity": 3}},
        forks={"f": {"to": ["a", "b"], "join": "j", "tasks": tasks}},
        routes=routes + [{"from": "j", "to": "z", "probability": onward}] * bool(onward),
        arrivals=[{"rate": 1, "to": "f"}],
    )


@pytest.mark.parametrize(
    "keys", [{"tasks": 2, "onward": 0.5}, {"second": {"service": erlang(2) | {"mean": 0.2}}}], ids=str
)
def test_exact_samples_of_an_open_fork_agree_with_its_tasks_followed_one_by_one(keys):
    model = open_fork(**keys)
    drawn = gpupsi.sample(model, 20_000, seed=1)
    found = gpupsi.estimate(model, 256, method="pairs", report=True, **SURE)
    for name in model.queues:
        error, own = 5 * drawn[name].std() / len(drawn) ** 0.5, found[f"{name}.mean"]
        assert own.low - error <= drawn[name].mean() <= own.high + error


def test_an_ordered_fork_in_every_call():
    """Nelson and Tantawi (1988) give the mean. Far out, either disk is the longer one, and seldom both."""
    model, mean = gpupsi.load("mirrored_disks"), 0.7 * (12 - 0.7) / 8 / 0.3
    exact = gpupsi.solve(model)
    assert (
        exact["writes"]
        == pytest.approx(mean)
        == exact.distribution("write") @ np.arange(len(exact.distribution("write")))
    )
    drawn = gpupsi.sample(model, 20_000, seed=1)["write"]
    assert (
        fit(np.bincount(drawn, minlength=len(exact.distribution("write"))), exact.distribution("write"))
        > ALARM
    )
    assert covers(gpupsi.rare_event(model, "write >= 40", **SURE), exact.distribution("write")[40:].sum())
    assert not gpupsi.coupling_times(model, 20, seed=1).censored.any()


@pytest.mark.parametrize("batch", [1, 3])
def test_a_job_in_an_ordered_fork_stays_as_littles_law_says(batch):
    data = gpupsi.load("mirrored_disks").to_dict()
    data["arrivals"][0] |= {"rate": 0.3 / batch, "batch": batch}
    exact = gpupsi.solve(model := gpupsi.Model(**data), measures="write")["write"] / 0.3
    found = gpupsi.estimate(model, 512, method="pairs", measures="sojourn(write)", **SURE)["sojourn(write)"]
    assert covers(found, exact) and not covers(found, 1.1 * exact)


def test_jobs_that_wait_for_room_in_a_branch_stay_as_littles_law_says():
    data = forked((1, 2), users=4).to_dict()
    data["queues"]["b0"]["capacity"] = 1
    by_law, followed = gpupsi.solve(gpupsi.Model(**data), measures=["f.time", "sojourn(f)"]).values()
    assert followed == pytest.approx(by_law)


def test_the_solver_passes_over_tasks_that_do_not_fit_below_its_cut():
    data = gpupsi.load("mirrored_disks").to_dict()
    data["forks"]["write"]["tasks"], data["arrivals"][0]["rate"] = [1, 2], 0.1
    exact = gpupsi.solve(model := gpupsi.Model(**data), measures=["write", "right"])
    assert exact["right"] == pytest.approx(0.2 * 3 / 2 / 0.8)  # batches of two at one server
    assert covers(
        gpupsi.estimate(model, 256, method="pairs", measures="write", **SURE)["write"], exact["write"]
    )


def test_a_delay_on_several_servers():
    """Sources that each think for themselves are insensitive to the law, so this is Engset's model."""
    events = [
        {"delay": erlang(3), "servers": "a", "add": {"a": -1, "b": 1}},
        {"rate": 2, "add": {"a": 1, "b": -1}},
    ]
    model = gpupsi.Model({"a": {"start": 3}, "b": {}}, events=events)
    exact = np.array([1, 1.5, 1.5, 0.75]) @ np.arange(4) / 4.75
    assert gpupsi.solve(model, measures="b")["b"] == pytest.approx(exact)
    events[0]["delay"] = {"kind": "uniform", "low": 0, "high": 2}
    assert covers(
        gpupsi.estimate(gpupsi.Model({"a": {"start": 3}, "b": {}}, events=events), measures="b", **SURE)["b"],
        exact,
    )
    with pytest.raises(gpupsi.ModelError, match="only an event with a 'delay' has servers"):
        gpupsi.Model({"a": {}}, events=[{"rate": 1, "servers": 2, "add": {"a": 1}}])


def test_a_task_may_not_be_lost():
    data = forked((1, 2)).to_dict()
    data["routes"][-1]["probability"] = 0.9
    with pytest.raises(gpupsi.ModelError, match="a task can be lost after 'b1'"):
        gpupsi.Model(**data)


def test_waiting_outside_a_region_of_one_is_one_queue():
    """It serves in order, in the sum of the two times."""
    model = gpupsi.Model(
        {"a": {"rate": 4}, "b": {"rate": 4}},
        arrivals=[{"rate": 0.8, "to": "a"}],
        routes=[{"from": "a", "to": "b"}],
        regions=[{"queues": ["a", "b"], "capacity": 1, "when_full": "wait", "name": "door"}],
    )
    exact = 0.8 * 0.375 / 2 / 0.6
    found = gpupsi.solve(model, measures=["door.time", "sojourn(system)", "sojourn(a)"])
    assert list(found.values()) == pytest.approx([exact, exact + 0.5, 0.25])
    found = gpupsi.estimate(model, 128, method="pairs", measures=["door.time", "sojourn(a)"], **SURE)
    assert covers(found["door.time"], exact) and covers(found["sojourn(a)"], 0.25)


def test_a_delay_begins_anew_when_it_is_disabled():
    """It wins its race against a rate of 1 with the chance (2 / 3) ** 2."""
    events = [
        {"delay": erlang(2), "name": "won", "add": {"a": -1, "b": 1}},
        {"rate": 1, "add": {"a": -1, "b": 1}},
        {"rate": 5, "name": "again", "add": {"a": 1, "b": -1}},
    ]
    found = gpupsi.solve(gpupsi.Model({"a": {"start": 1}, "b": {}}, events=events))
    assert found["won.throughput"] / found["again.throughput"] == pytest.approx(4 / 9) and "phase" not in str(
        found
    )


def test_an_event_feeds_a_station_by_class():
    queues = {"p": {}, "q": {"discipline": "ps", "rate": {"x": 2, "y": 4}, "capacity": 60}}
    events = [
        {"rate": 1, "add": {"p": 1}, "when": "q < 30"},
        *({"weight": 1, "add": {"p": -1, f"q.{k}": 1}} for k in "xy"),
    ]
    found = gpupsi.solve(
        gpupsi.Model(queues, classes=["x", "y"], events=events), measures=["q.x", "sojourn(q.y)"]
    )
    assert list(found.values()) == pytest.approx([0.4, 0.4])
