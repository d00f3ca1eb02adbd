"""Small random networks with every kind of event."""

from hypothesis import strategies as st

NAMES = ["a", "b", "c"]
SERVICES = [
    {"kind": "erlang", "phases": 2, "mean": 1},
    {"kind": "hyperexponential", "probabilities": [0.25, 0.75], "rates": [1, 3]},
    {"kind": "coxian", "rates": [2, 3, 1], "proceed": [0.5, 0.25]},
    {"kind": "phase-type", "initial": [0.5, 0, 0.5], "generator": [[-3, 1, 1], [2, -2, 0], [0, 1, -4]]},
]
rates = st.sampled_from([0.25, 0.5, 1.0, 2.0])


def some(names):
    return st.lists(st.sampled_from(names), min_size=1, unique=True)


def conditions(names):
    test = st.builds(
        "{} {} {}".format,
        st.sampled_from(names),
        st.sampled_from(["<", "<=", "==", "!=", ">", ">="]),
        st.integers(0, 3),
    )
    chain = st.builds("1 <= {} < {}".format, st.sampled_from(names), st.integers(2, 4))
    return st.recursive(
        test | chain,
        lambda inner: (
            st.builds("({} {} {})".format, inner, st.sampled_from(["and", "or"]), inner)
            | inner.map("(not {})".format)
        ),
        max_leaves=4,
    )


@st.composite
def deliveries(draw, queues, may_block, choices):
    to = draw(some(list(queues)))
    keys = {"to": to, "batch": draw(st.sampled_from([1, 1, 2, 3])), "partial": draw(st.booleans())}
    if draw(st.integers(0, 4)) == 4:
        return keys | {"negative": True, "choose": draw(st.sampled_from(["first", "all"]))}
    keys["choose"] = draw(st.sampled_from(choices))
    if keys["choose"] == "index":
        sizes = [queues[name]["capacity"] for name in to]
        keys["index"] = [
            sorted(draw(st.lists(st.integers(0, 4), min_size=size, max_size=size))) for size in sizes
        ]
    return keys | ({"when_full": "block"} if may_block and draw(st.booleans()) else {})


@st.composite
def networks(draw, choices=("first", "all", "shortest", "index"), drains=False):
    """With `drains`, every queue can empty, so that the network couples."""
    names, queues, phased = NAMES[: draw(st.sampled_from([1, 2, 2, 3, 3]))], {}, 0
    for name in names:
        kind = draw(st.sampled_from(["rate", "rate", "buffer", "service"] if phased < 2 else ["rate"]))
        queue = queues[name] = {"capacity": draw(st.integers(1, 6 - len(names)))}
        if kind == "rate":
            queue |= {"rate": draw(rates), "servers": draw(st.integers(1, 3))}
        elif kind == "service":
            queue["service"], phased = draw(st.sampled_from(SERVICES[: 2 if phased else 4])), phased + 1
        if kind != "buffer" and name != "a" and draw(st.integers(0, 3)) == 3:
            queue["yields_to"] = ["a"]
        if draw(st.integers(0, 3)) == 3:
            queue["abandon"] = draw(rates)

    def when():
        return {"when": draw(conditions(names))} if draw(st.booleans()) else {}

    def delivery(may_block=True):
        return draw(deliveries(queues, may_block, choices))

    def event():
        changed, keys = draw(some(names)), {"rate": draw(rates), "add": {}, "set": {}}
        for name in changed:
            kind = draw(st.sampled_from(["add", "add", "set"]))
            keys[kind][name] = draw(
                st.integers(-2, 2) if kind == "add" else st.integers(0, queues[name]["capacity"])
            )
        return keys | when()

    served = [name for name, queue in queues.items() if "rate" in queue or "service" in queue]
    return {
        "queues": queues,
        "arrivals": [
            {"rate": draw(rates), **delivery(False), **when()} for _ in range(draw(st.integers(1, 2)))
        ],
        "routes": [
            {"from": name, "probability": 0.375, **delivery()}
            for name in served
            for _ in range(draw(st.integers(0, 2)))
        ],
        "joins": [
            {"from": draw(some(names)), "rate": draw(rates), **(delivery() if draw(st.booleans()) else {})}
            for _ in range(draw(st.integers(0, 1)))
        ],
        "events": [event() for _ in range(draw(st.integers(0, 2)))]
        + [{"rate": 1.0, "set": {name: 0}} for name in names if drains],
    }


def formulas(names):
    """Rates above zero."""
    forms = [
        "1 + {a}",
        "0.5 * (5 - min({a}, 4))",
        "if({a} > {b}, 2, 0.5)",
        "1 / (1 + {a} * {b})",
        "ceil(({a} + 1) / 2)",
    ]
    return st.builds(str.format, st.sampled_from(forms), a=st.sampled_from(names), b=st.sampled_from(names))


@st.composite
def dependent_networks(draw):
    """Of one class, open or closed, with rates, conditions and assignments that depend on the state."""
    names, population = NAMES[: draw(st.integers(2, 3))], draw(st.sampled_from([0, 0, 2, 4]))
    rate, name = rates | formulas(names), st.sampled_from(names)
    when = st.builds(
        str.format, st.sampled_from(["{} + {} < 4", "{} <= {}", "{} * {} != 2", "{} - {} < 1"]), name, name
    )
    queues = {
        each: {
            "capacity": draw(st.sampled_from([2, 3, "inf"] if population else [2, 3, 4])),
            "rate": draw(rate),
            "servers": draw(st.sampled_from([1, 1, 2, "inf"])),
        }
        for each in names
    }
    a, b = draw(st.permutations(names))[:2]
    changes = [{"set": {a: b, b: a}}, {"add": {a: f"-min({a}, 2)", b: f"min({a}, 2)"}}]
    changes += [] if population else [{"set": {a: f"floor({a} / 2)"}}, {"add": {a: b}}]
    events = [
        {"rate": draw(rate), "when": draw(when), **draw(st.sampled_from(changes))}
        for _ in range(draw(st.integers(0, 2)))
    ]
    onward = {"when_full": "block"} if population else {"probability": 0.5}
    routes = [{"from": each, "to": names[k - 1], **onward} for k, each in enumerate(names)]
    if population:
        queues["a"] |= {"capacity": population, "start": population}
        return {"queues": queues, "routes": routes, "events": events}
    arrivals = [{"rate": draw(rate), "to": draw(name), "when": draw(when)}, {"rate": 0.25, "to": "a"}]
    return {"queues": queues, "arrivals": arrivals, "routes": routes, "events": events}


BURSTS = {"kind": "map", "d0": [[-3, 1], [0.5, -1]], "d1": [[1.5, 0.5], [0, 0.5]]}


@st.composite
def stations(draw):
    """With classes, every discipline, phases on several servers, holds, round robins and regions."""
    names, kinds = (
        NAMES[: draw(st.sampled_from([1, 2, 2, 3]))],
        ["x", "y"][: draw(st.sampled_from([1, 2, 2]))],
    )
    is_closed, kind, queues = draw(st.integers(0, 3)) == 0, st.sampled_from(kinds), {}
    for name in names:
        queue = queues[name] = {
            "capacity": draw(st.integers(1, 5 - len(names))),
            "servers": draw(st.sampled_from([1, 1, 2, "inf"])),
            "discipline": draw(st.sampled_from(["fcfs", "ps", "priority", "preemptive"])),
        }
        for each in kinds:
            law = draw(rates | rates | formulas(names) | st.sampled_from(SERVICES[:2]))
            queue.setdefault("service" if isinstance(law, dict) else "rate", {})[each] = law
        if queue["discipline"] != "ps" and not is_closed and draw(st.integers(0, 3)) == 0:
            queue["abandon"] = 0.5

    def delivery():
        wide = {} if is_closed else {"batch": draw(st.sampled_from([1, 1, 2]))}
        ways = ["first", "shortest", "cycle"] + ["all"] * (not is_closed)
        return {"to": draw(some(names)), "choose": draw(st.sampled_from(ways)), **wide}

    def route(name):
        may_hold = queues[name]["discipline"] in ("fcfs", "priority")
        rules = ["block"] + ["lose"] * (not is_closed) + ["hold", "hold"] * may_hold
        keys = {"from": name, **delivery(), "when_full": draw(st.sampled_from(rules))}
        optional = ["becomes"] if is_closed else ["becomes", "class"]
        return (
            keys
            | {"probability": 0.5 if is_closed else 0.375}
            | {key: draw(kind) for key in optional if draw(st.booleans())}
        )

    def arrival(each):
        process = draw(st.sampled_from([None, None, SERVICES[0], SERVICES[1], BURSTS]))
        keys = {"interarrival": process} if process else {"rate": draw(rates)}
        return (
            keys | {"class": each, **delivery()} | ({"when": "a < 2"} if draw(st.integers(0, 4)) == 0 else {})
        )

    data = {"classes": {each: {"priority": draw(st.integers(0, 1))} for each in kinds}, "queues": queues}
    data["routes"] = [
        route(name) for name in names for _ in range(2 if is_closed else draw(st.integers(0, 2)))
    ]
    if is_closed:
        queues["a"] |= {"capacity": 3, "start": dict(zip(kinds, [2, 1], strict=False))}
    else:
        data["arrivals"] = [arrival(each) for each in kinds]
    if draw(st.integers(0, 2)) == 0:
        only = {"class": draw(kind)} if draw(st.booleans()) else {}
        data["regions"] = [{"queues": draw(some(names)), "capacity": 3 if is_closed else 2, **only}]
    return data
