"""Petri nets and forks in JMT's and PIPE's files."""

import pytest

import gpupsi


def part(name, path, *inner, tag="subParameter"):
    body = "".join(each if str(each).startswith("<") else f"<value>{each}</value>" for each in inner)
    return f'<{tag} name="{name}" classPath="x.{path}">{body}</{tag}>'


def top(name, *inner):
    return part(name, "List", *inner, tag="parameter")


def node(name, **sections):
    return (
        f'<node name="{name}">'
        + "".join(f'<section className="{key}">{body}</section>' for key, body in sections.items())
        + "</node>"
    )


def matrix(arcs):
    vectors = (
        part(
            "v",
            "V",
            part("s", "String", to),
            part("e", "Integer", "<refClass>c</refClass>", part("n", "Integer", n)),
        )
        for to, n in arcs.items()
    )
    return part("m", "M", part("vs", "V", *vectors))


def transition(name, inputs, outputs, timing, servers=1, inhibitors=None):
    own = (
        top("modeNames", part("m", "String", "m"))
        + top("numbersOfServers", part("n", "Integer", servers))
        + top("timingStrategies", timing)
    )
    conditions = top("enablingConditions", matrix(inputs)) + top(
        "inhibitingConditions", matrix(inhibitors or {})
    )
    return node(name, Enabling=conditions, Timing=own, Firing=top("firingOutcomes", matrix(outputs)))


def timed(rate):
    return part(
        "t", "ServiceTimeStrategy", part("d", "Exponential"), part("p", "Par", part("lambda", "Double", rate))
    )


def solved(tmp_path, nodes, links, indices, customers=3):
    text = f'<sim><userClass name="c" type="closed" customers="{customers}" referenceSource="a"/>'
    text += "".join(nodes)
    text += "".join(f'<connection source="{a}" target="{b}"/>' for a, b in links)
    text += "".join(f'<measure type="{index}" referenceNode="{at}"/>' for index, at in indices)
    (tmp_path / "m.jsimg").write_text(text + "</sim>")
    return list(gpupsi.solve(gpupsi.load(tmp_path / "m.jsimg")).values())


def test_a_jmt_net_is_a_loss_system(tmp_path):
    """Three sources of rate 1 and one server of rate 2, with an inhibitor arc that leaves room for two."""
    nodes = [node(name, Storage="", Linkage="") for name in "abd"]
    nodes += [
        transition("t", {"a": 1}, {"d": 1}, timed(1), -1, {"b": 2}),
        transition("u", {"b": 1}, {"a": 1}, timed(2)),
    ]
    nodes.append(transition("v", {"d": 1}, {"b": 1}, part("t", "ZeroServiceTimeStrategy")))
    indices = [
        ("Number of Customers", "b"),
        ("Throughput", "u"),
        ("Response Time", "b"),
        ("System Throughput", ""),
    ]
    assert solved(tmp_path, nodes, [], indices) == pytest.approx([9 / 8, 1.5, 0.75, 1.5])


def test_a_jmt_transition_with_a_law_and_many_servers(tmp_path):
    """Each token has its own clock, so only the mean of the law matters."""
    law = part("d", "Erlang"), part("p", "Par", part("alpha", "Double", 2), part("r", "Long", 2))
    nodes = [node(name, Storage="", Linkage="") for name in "ab"]
    nodes += [
        transition("t", {"a": 1}, {"b": 1}, part("t", "ServiceTimeStrategy", *law), -1),
        transition("u", {"b": 1}, {"a": 1}, timed(2)),
    ]
    assert solved(tmp_path, nodes, [], [("Number of Customers", "b")]) == pytest.approx([6.75 / 4.75])


def test_a_jmt_fork(tmp_path):
    """One job, whose four tasks are served at once."""
    delays = [node(name, Queue="", Delay=top("ServiceStrategy", timed(1)), Router="") for name in "axy"]
    nodes = [*delays, node("f", Queue="", Fork=top("jobsPerLink", 2)), node("j", Join="", Router="")]
    indices = [
        ("Fork Join Response Time", "f"),
        ("System Throughput", ""),
        ("System Number of Customers", ""),
    ]
    assert solved(tmp_path, nodes, ["af", "fx", "fy", "xj", "yj", "ja"], indices, 1) == pytest.approx(
        [25 / 12, 12 / 37, 1]
    )


PIPE = """<?xml version="1.0" encoding="ISO-8859-1"?><pnml><net id="n">
<place id="P0"><initialMarking><value>Default,3</value></initialMarking></place>
<place id="P1"><capacity><value>0</value></capacity></place><place id="P2"/>
<transition id="T0"><rate><value>1.0</value></rate><timed><value>true</value></timed>
<infiniteServer><value>true</value></infiniteServer></transition>
<transition id="T1"><rate><value>2.0</value></rate><timed><value>true</value></timed></transition>
<transition id="T2"><rate><value>1.0</value></rate><timed><value>false</value></timed></transition>
<arc source="P0" target="T0"/><arc source="T0" target="P2"/><arc source="P2" target="T2"/>
<arc source="T2" target="P1"/><arc source="P1" target="T1"/><arc source="T1" target="P0"/>
<arc source="P1" target="T0"><inscription><value>Default,2</value></inscription>
<type value="inhibitor"/></arc>
</net></pnml>"""


@pytest.mark.parametrize("name", ["net.xml", "net.pnml"])
def test_the_same_net_from_pipe(tmp_path, name):
    (tmp_path / name).write_text(PIPE)
    found = gpupsi.solve(gpupsi.load(tmp_path / name))
    assert [found["P1.mean"], found["T2.throughput"]] == pytest.approx([9 / 8, 1.5])


def test_what_a_net_cannot_have_is_named_at_once(tmp_path):
    text = (
        PIPE.replace("Default,3", "Default,3,Red,1").replace("2.0", "#(P1)*2").replace("inhibitor", "reset")
    )
    (tmp_path / "net.pnml").write_text(text)
    with pytest.raises(gpupsi.ModelError, match=r"(?s)second colour.*'reset'.*in place of a number"):
        gpupsi.load(tmp_path / "net.pnml")
