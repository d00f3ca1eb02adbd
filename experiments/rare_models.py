"""Rare events of different structure, with probabilities from 1e-9 to 1e-20."""

import gpupsi


def tandem(first_rate: float) -> gpupsi.Model:
    model = gpupsi.load("rare_overflow").to_dict()
    model["queues"]["q1"]["rate"] = first_rate
    return gpupsi.Model(**model)


RARE = {
    "tandem": tandem(1.0),
    "slow first server": tandem(0.7),
    "phase-type service": gpupsi.Model(
        {"q": {"capacity": 35, "service": {"kind": "erlang", "phases": 3, "mean": 1}}},
        arrivals=[{"rate": 0.45, "to": "q"}],
        measures={"rare": "q == 35"},
    ),
    "shortest of two": gpupsi.Model(
        {"a": {"capacity": 20, "rate": 1}, "b": {"capacity": 20, "rate": 1.5}},
        arrivals=[{"rate": 0.9, "to": ["a", "b"], "choose": "shortest"}],
        measures={"rare": "a == 20 and b == 20"},
    ),
    "overflow with batches": gpupsi.Model(
        {
            "main": {"capacity": 20, "rate": 1, "servers": 20},
            "spare": {"capacity": 20, "rate": 1, "servers": 20},
        },
        arrivals=[{"rate": 2, "to": ["main", "spare"], "batch": 2}],
        measures={"rare": "main + spare >= 39"},
    ),
    "overloaded queue empties": gpupsi.Model(
        {"q": {"capacity": 40, "rate": 1}}, arrivals=[{"rate": 2.5, "to": "q"}], measures={"rare": "q == 0"}
    ),
}
