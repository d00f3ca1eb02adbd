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
