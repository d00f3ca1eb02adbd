"""JMT's files, against formulas and against the same models in gpupsi's own words."""

import math

import numpy as np
import pytest

import gpupsi
from experiments.formulas import many_servers, mean_value_analysis, pollaczek_khinchine
from experiments.models import class_line
from gpupsi._cli.main import main
from tests import jmt_files as jmt
from tests.helpers import ALARM, covers, mutations, solved
from tests.jmt_files import exp, jsim, law, single, source, station


@pytest.fixture
def load(tmp_path):
    def loaded(text, name="m.jsimg", **keywords):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode("latin-1"))
        return gpupsi.load(tmp_path / name, **keywords)

    return loaded


def mean(model, measure="q"):
    return gpupsi.solve(model, measures=measure)[measure]


def test_the_indices_of_a_finite_queue(load):
    law_ = many_servers(2.5, 2, 5)
    count, flow = law_ @ np.arange(6), 2.5 * (1 - law_[5])
    exact = {
        "Number of Customers": count,
        "Utilization": flow / 2,
        "Throughput": flow,
        "Response Time": count / flow,
    }
    exact |= {
        "Residence Time": count / flow,
        "Queue Time": count / flow - 1,
        "Drop Rate": 2.5 - flow,
        "Arrival Rate": 2.5,
    }
    whole = {"System Throughput": flow, "System Response Time": count / flow, "System Power": flow**2 / count}
    indices = [
        *((index, "q", "") for index in exact),
        *((index, "", "c") for index in whole),
        ("Fork Join Response Time", "q", ""),
    ]
    model = load(single(exp(2.5), exp(1), indices, size=5, servers=2))
    solution = gpupsi.solve(model)
    assert list(solution.values()) == pytest.approx([*exact.values(), *whole.values()])
    assert "left out" in solution.notes[0] and "Fork Join" in solution.notes[0]
    for method, n in ("samples", 20_000), ("pairs", 256):
        found = gpupsi.estimate(model, n, method=method, seed=1, confidence=1 - ALARM)
        assert all(
            covers(found[name], value) and found[name].high < 1.3 * value for name, value in solution.items()
        )


@pytest.mark.parametrize(
    ("service", "scv"),
    [
        (law("Erlang", 3, 3), 1 / 3),
        (law("GammaDistr", 4, 0.25), 1 / 4),
        (law("HyperExp", 0.2, 1 / 3, 2), 3),
        (law("CoxianDistr", 2, 0.5, 0.75), 2),
        (law("PhaseTypeDistr", [[1, 0]], [[-2, 2], [0, -2]]), 1 / 2),
    ],
    ids=range(5),
)
def test_markovian_services(load, service, scv):
    assert mean(load(single(exp(0.4), service, size=150))) == pytest.approx(pollaczek_khinchine(0.4, scv))


@pytest.mark.parametrize(
    ("service", "scv"),
    [
        (law("DeterministicDistr", 1), 0),
        (law("Uniform", 0, 2), 1 / 3),
        (law("GammaDistr", 0.5, 2), 2),
        (law("Lognormal", -0.5, 1), math.e - 1),
        (law("Weibull", 0.5, 0.5), 5),
        (law("Pareto", 3, 2 / 3), 1 / 3),
    ],
    ids=range(6),
)
def test_other_laws_are_fitted_and_the_result_says_so(load, service, scv):
    solution = gpupsi.solve(load(single(exp(0.3), service, size=200)), measures="q")
    assert solution["q"] == pytest.approx(pollaczek_khinchine(0.3, scv), rel=1e-4)
    assert "phase-type fits" in solution.to_dict()["notes"][0]


def test_a_trace_is_read_from_beside_the_model(load, tmp_path):
    text = single(exp(0.3), law("Replayer", "C:\\traces\\t.txt"), size=200)
    with pytest.raises(gpupsi.ModelError, match="beside the model"):
        load(text)
    (tmp_path / "t.txt").write_text("0\n1\n2\n")
    assert mean(load(text)) == pytest.approx(pollaczek_khinchine(0.3, 2 / 3), rel=1e-4)


def test_a_fit_is_listed_by_every_result(load):
    model = load(single(exp(0.3), law("Uniform", 0, 2), size=3), fit=True)
    results = gpupsi.estimate(model, 9), gpupsi.sample(model, 2), gpupsi.coupling_times(model, 9)
    assert all("phase-type fits" in str(result) for result in results)


def test_bursty_arrivals_that_are_routed_at_random_share_their_phase(load):
    nodes = [source({"c": law("MMPP2Distr", 6, 0.5, 0.3, 0.1)}, {"c": {"a": 0.3, "b": 0.5, "out": 0.2}})]
    nodes += [station(name, {"c": exp(1)}, size=2) for name in "ab"]
    model = load(jsim({"c": None}, nodes, {"in": ["a", "b", "out"], "a": ["out"], "b": ["out"]}))
    written = gpupsi.Model(
        {"a": {"capacity": 2, "rate": 1}, "b": {"capacity": 2, "rate": 1}, "slow": {"capacity": 1}},
        arrivals=[{"rate": f"{p} * if(slow, 0.5, 6)", "to": to} for to, p in (("a", 0.3), ("b", 0.5))],
        events=[{"rate": 0.3, "add": {"slow": 1}}, {"rate": 0.1, "add": {"slow": -1}}],
    )
    assert mean(model, "a * b + a") == pytest.approx(mean(written, "a * b + a"))


CLOSED = jsim(
    {"x": ("think", 3), "y": ("think", 2)},
    [
        station("think", {"x": exp(1), "y": exp(0.5)}, section="Delay"),
        jmt.node("hub", {}, {"x": {"cpu 1": 0.75, "think": 0.25}, "y": "RandomStrategy"}),
        station("cpu 1", {"x": law("Erlang", 20, 2), "y": exp(2)}, section="PSServer"),
    ],
    {"think": ["hub"], "hub": ["cpu 1", "think", "out"], "cpu 1": ["hub"]},
    [
        ("Number of Customers", "cpu 1", "x"),
        ("Residence Time", "cpu 1", "x"),
        ("System Throughput", "", "y"),
        ("Throughput", "hub", "y"),
    ],
)


def test_closed_classes_through_a_router_never_take_the_sink(load):
    means = mean_value_analysis([[1, 0.3], [2, 0.5]], [True, False], [3, 2])
    exact = means[0, 1], means[0, 1] / means[0, 0], means[1, 0] / 2, means[1, 0]
    assert list(gpupsi.solve(load(CLOSED)).values()) == pytest.approx(exact)


def test_a_class_that_starts_empty_gains_customers_by_switching(load):
    nodes = [
        station("q", {"x": exp(1), "y": exp(3)}, section="Delay"),
        jmt.switch("s", {"x": {"x": 0.5, "y": 0.5}, "y": {"x": 1}}),
    ]
    assert mean(
        load(jsim({"x": ("q", 7), "y": ("q", 0)}, nodes, {"q": ["s"], "s": ["q"]})), "q.y"
    ) == pytest.approx(1)


@pytest.mark.parametrize("queues", [3, 4])
def test_the_shortest_queue_breaks_ties_at_random(load, queues):
    names = list("abcd"[:queues])
    nodes = [
        source({"c": exp(2)}, {"c": "ShortestQueueLengthRoutingStrategy"}),
        *(station(n, {"c": exp(1)}, size=2) for n in names),
    ]
    model = load(jsim({"c": None}, nodes, {"in": names} | {name: ["out"] for name in names}))
    written = gpupsi.Model(
        {n: {"capacity": 2, "rate": 1} for n in names},
        arrivals=[{"rate": 2, "to": names, "choose": "shortest"}],
    )
    assert [mean(model, name) for name in names] == pytest.approx(
        [mean(written, "+".join(names)) / queues] * queues
    )


@pytest.mark.parametrize("queues", [3, 5])
def test_power_of_two_choices(load, queues):
    """With room for one each, the number busy is a birth-and-death process."""
    names = list("abcde"[:queues])
    rule = jmt.element(
        "PowerOfKRoutingStrategy",
        "Power of k",
        jmt.element("Integer", "k", 2) + jmt.element("Boolean", "withMemory", "false"),
    )
    nodes = [source({"c": exp(3)}, {"c": rule}), *(station(n, {"c": exp(1)}, size=1) for n in names)]
    text = jsim({"c": None}, nodes, {"in": names} | {name: ["out"] for name in names})
    law = np.cumprod(
        [1] + [3 * (1 - math.comb(n, 2) / math.comb(queues, 2)) / (n + 1) for n in range(queues)]
    )
    assert mean(load(text), "a") == pytest.approx(law @ np.arange(queues + 1) / law.sum() / queues)
    with pytest.raises(gpupsi.ModelError, match="power-of-k routing with memory"):
        load(text.replace("false", "true"))


def test_balking_goes_by_those_who_wait(load):
    steps = "".join(
        jmt.element(
            "LDParameter",
            "LDParameter",
            jmt.element("Integer", "from", first) + jmt.element("String", "function", p),
        )
        for first, p in ((1, 0.5), (2, 1.0))
    )
    ranges = jmt.element(
        "LoadDependentStrategy", "LoadDependentStrategy", jmt.element("LDParameter", "LDParameter", steps)
    )
    rule = jmt.element("Balking", "Balking", ranges + jmt.element("Boolean", "priorityActivated", "false"))
    more, law = jmt.for_classes("Impatience", {"c": rule}), np.array([1, 1, 1, 0.5]) / 3.5
    indices = [("Number of Customers", "q", ""), ("Balking Rate", "q", "")]
    model = load(
        jsim(
            {"c": None},
            [source({"c": exp(1)}), station("q", {"c": exp(1)}, more=more)],
            {"in": ["q"], "q": ["out"]},
            indices,
        )
    )
    assert list(gpupsi.solve(model).values()) == pytest.approx([law @ np.arange(4), law[2] / 2 + law[3]])
    nodes = [source({"c": jmt.law("Erlang", 2, 2)}), station("q", {"c": exp(1)}, more=more)]
    with pytest.raises(gpupsi.ModelError, match="balking of customers who do not come from a Poisson source"):
        load(jsim({"c": None}, nodes, {"in": ["q"], "q": ["out"]}))


def test_round_robin_blocking_priorities_reneging_and_regions(load):
    laws, reneging = (
        {"low": exp(1), "high": exp(2)},
        jmt.element("Reneging", "Reneging", jmt.distribution("Exponential", 0.3)),
    )
    nodes = [
        source({"low": exp(1), "high": exp(0.5)}, {"low": "RoundRobinStrategy", "high": {"a": 1}}),
        station("a", laws, size=3, order="TailStrategyPriority"),
        station("b", laws, more=jmt.for_classes("Impatience", dict.fromkeys(laws, reneging))),
        station("c", laws, size=1, drop="BAS blocking"),
    ]
    drops = "".join(f'<dropRules jobClass="{kind}" dropThisClass="true"/>' for kind in laws)
    limit = '<regionNode nodeName="b"/><globalConstraint maxJobs="2"/>'
    region = f'<blockingRegion name="r">{limit}{drops}</blockingRegion>'
    model = load(
        jsim(
            dict.fromkeys(laws),
            nodes,
            {"in": ["a", "b"], "a": ["c"], "b": ["out"], "c": ["out"]},
            more=region,
        )
    )
    rate = {"low": 1, "high": 2}
    written = gpupsi.Model(
        {
            "a": {"capacity": 3, "rate": rate, "discipline": "priority"},
            "b": {"capacity": 2, "rate": 1, "abandon": 0.3},
            "c": {"capacity": 1, "rate": rate},
        },
        classes={"low": {}, "high": {"priority": 1}},
        arrivals=[
            {"class": "low", "rate": 1, "to": ["a", "b"], "choose": "cycle"},
            {"class": "high", "rate": 0.5, "to": "a"},
        ],
        routes=[{"from": "a", "to": "c", "when_full": "hold"}],
    )
    assert solved(model) == pytest.approx(solved(written))


def test_load_dependent_service(load):
    model = load(single(exp(2), jmt.load_dependent((1, "1/n"), (3, "1/3")), size=9))
    assert mean(model) == pytest.approx(many_servers(2, 3, 9) @ np.arange(10))


def what_if(kind, **fields):
    listed = "".join(
        f'<field name="{name.replace("_", " ")}" value="{value}"/>' for name, value in fields.items()
    )
    return f'<parametric classPath="jmt.gui.{kind}ParametricAnalysis" enabled="true">{listed}</parametric>'


@pytest.mark.parametrize(
    ("gui", "loads"),
    [
        (what_if("ArrivalRate", To=1.5, Steps=3, Is_single_class="true", Class="c"), [0.25, 0.5, 0.75]),
        (what_if("ArrivalRate", To=300, Steps=2, Is_single_class="false"), [0.25, 0.75]),
        (what_if("ServiceTimes", To=1, Steps=2, Is_single_class="true", Class="c", Station="q"), [0.25, 0.5]),
    ],
    ids=range(3),
)
def test_a_what_if_analysis_is_the_default_sweep(load, gui, loads):
    model = load(single(exp(0.5), law("Erlang", 4, 2), [("Utilization", "q", "")], gui=gui, size=60))
    found = gpupsi.sweep(model, n=2048, method="pairs", seed=1, confidence=1 - ALARM)["q_Utilization"]
    assert all(
        covers(each, load_) and each.high < 1.1 * load_ for each, load_ in zip(found, loads, strict=True)
    )


def test_a_what_if_on_the_population(load, tmp_path, capsys):
    load(
        CLOSED.replace(
            "<jmodel>",
            "<jmodel>" + what_if("NumberOfCustomer", To=7, Steps=3, Is_single_class="true", Class="x"),
        )
    )
    assert (
        main(
            [
                "sweep",
                str(tmp_path / "m.jsimg"),
                "-n",
                "50",
                "--measure",
                "think.x + `cpu 1`.x",
                "-o",
                str(tmp_path / "s.csv"),
            ]
        )
        == 0
    )
    assert [line.split(",")[2] for line in (tmp_path / "s.csv").read_text().splitlines()[1:]] == [
        "3.0",
        "4.0",
        "5.0",
    ]


JMVA = jmt.jmva(
    {"x": 3, "y": 2},
    {
        "users": ("delaystation", {"x": (2, 1), "y": (1, 1)}),
        "cpu": ("listation", {"x": (0.1, 5), "y": (0.3, 2)}),
        "disk": ("listation", {"x": (0.2, 4), "y": (0, 0)}),
    },
    '<whatIf className="x" type="Customer Numbers" values="1.0;2.0"/>',
)


def test_jmva(load):
    solution = gpupsi.solve(model := load(JMVA, "m.jmva"))
    means = mean_value_analysis([[2, 0.5, 0.8], [1, 0.6, 0]], [True, False, False], [3, 2])
    flow = means[0, 0] / 2
    exact = {
        "cpu_x_Number of Customers": means[0, 1],
        "cpu_x_Throughput": 5 * flow,
        "x_System Throughput": flow,
    }
    exact |= {"disk_x_Utilization": 0.8 * flow, "disk_x_Residence Time": means[0, 2] / flow}
    assert {name: solution[name] for name in exact} == pytest.approx(exact)
    assert model.to_dict()["sweep"] == {"customers": [1, 2]}


@pytest.mark.parametrize("visits", [0.5, 4])
def test_jmva_open_and_load_dependent(load, visits):
    model = load(jmt.jmva({"x": 1 / visits}, {"q": ("ldstation", {"x": ("1;0.5", visits)})}), "m.jmva")
    assert (
        mean(model)
        == pytest.approx(4 / 3)
        == pytest.approx(gpupsi.solve(model)["x_System Response Time"] / visits)
    )


def test_what_line_writes(load, tmp_path):
    line = pytest.importorskip("line_solver")
    from experiments.simulators import in_line

    line.SolverJMT(in_line(class_line(2, 2, 2))).writeJSIM(outputFileName=str(tmp_path / "line.jsim"))
    assert solved(gpupsi.load(tmp_path / "line.jsim")) == pytest.approx(solved(class_line(2, 2, 2)))


def test_everything_that_is_refused_is_named_at_once(load):
    nodes = [
        source({"x": law("Replayer", "gone.txt"), "y": exp(1)}, {"x": "ShortestResponseTimeRoutingStrategy"}),
        station("a", {"x": exp(1), "y": exp(1)}, order="HeadStrategy", size=3, drop="waiting queue"),
        jmt.node("f", {"Fork": ""}),
    ]
    with pytest.raises(gpupsi.ModelError) as caught:
        load(jsim({"x": None, "y": None}, nodes, {"in": ["a", "f"], "a": ["out"], "f": ["out"]}))
    reasons = "gone.txt", "ShortestResponseTime", "waiting queue", "'f'"
    assert [reason for reason in reasons if reason not in str(caught.value)] == [], caught.value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY e SYSTEM "secret.txt">]><archive>&e;</archive>', "DOCTYPE"),
        ('<!DOCTYPE a [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><archive>&b;</archive>', "DOCTYPE"),
        ("<a>" * 5000 + "</a>" * 5000, "nested over 50"),
        ("<html/>", "neither"),
        (CLOSED[:900], "not valid XML"),
        (CLOSED.replace("0.75", "0.5"), "'hub', class 'x': the probabilities sum to 0.75"),
    ],
    ids=range(6),
)
def test_a_file_is_only_data(load, text, message):
    with pytest.raises(gpupsi.ModelError, match=message):
        load(text)


def test_names_stay_text_in_any_encoding(load):
    name = 'caf\xe9 "$1" <a & b> + 1'
    text = jsim(
        {"c": None},
        [source({"c": exp(1)}), station(name, {"c": exp(2)}, size=1)],
        {"in": [name], name: ["out"]},
        [("Throughput", name, "c")],
    )
    models = [load(text.encode(encoding)) for encoding in ("latin-1", "utf-8", "utf-8-sig", "utf-16")]
    assert {model.queues for model in models} == {(name,)}
    assert dict(gpupsi.solve(models[0])) == pytest.approx({f"{name}_c_Throughput": 2 / 3})


@pytest.mark.parametrize("output", ["m.toml", "m.json"])
def test_convert_keeps_the_model_and_its_samples(load, tmp_path, output):
    model = load(
        CLOSED.replace(
            "<jmodel>", "<jmodel>" + what_if("NumberOfCustomer", To=10, Steps=2, Is_single_class="false")
        )
    )
    assert main(["convert", str(tmp_path / "m.jsimg"), "-o", str(tmp_path / output)]) == 0
    again = gpupsi.load(tmp_path / output)
    assert again.to_dict() == model.to_dict() and again.to_dict()["sweep"] == {"customers": [5, 10]}
    assert np.array_equal(*(gpupsi.sample(each, 20, seed=1).counts for each in (model, again)))


@pytest.mark.parametrize(
    "text",
    [
        CLOSED,
        JMVA,
        single(
            law("MMPP2Distr", 1, 2, 3, 4),
            jmt.load_dependent((1, "1/n")),
            gui=what_if("ArrivalRate", To=2, Steps=2),
        ),
    ],
    ids=range(3),
)
def test_fuzzed_files_load_or_are_refused_in_words(load, text):
    refused = 0
    for damaged in mutations(
        text, r'"[^"]*"|(?<=>)[^<]+|<[^<>]*/>', ['""', '"-1"', '"x"', '"think"', "0", "1e400", "-3", ""], 300
    ):
        try:
            load(damaged)
        except gpupsi.ModelError:
            refused += 1
    assert 30 < refused < 300
