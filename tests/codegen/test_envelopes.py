"""Derived envelopes against brute force, and against those that the papers write out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpupsi
from experiments.models import lowered
from gpupsi._analysis.monotonicity import is_monotone
from gpupsi._codegen.patterns import envelopes
from tests.oracles import brute_force
from tests.strategies import SERVICES, networks


def system_of(data, phase_sets=True):
    return lowered(gpupsi.Model(**data)._network, phase_sets)


def compared(system):
    boxes = brute_force.every_box(system)
    return boxes, zip(
        system.events, brute_force.derived(system, boxes), brute_force.hulls(system, boxes), strict=True
    )


@settings(max_examples=90)
@given(networks(choices=("first", "all")), st.booleans())
def test_envelope_is_the_hull_of_every_box(data, phase_sets):
    for event, derived, hull in compared(system_of(data, phase_sets))[1]:
        assert np.array_equal(derived, hull), event


@settings(max_examples=60)
@given(networks(choices=("shortest", "index")), st.booleans())
def test_index_routing_is_sound_and_exact_on_single_states(data, phase_sets):
    system = system_of(data, phase_sets)
    (boxes, results), cut = compared(system), system.intervals
    single = system.box_sizes(boxes) == 1
    for event, derived, hull in results:
        assert (derived[0] <= hull[0]).all() and (derived[1, :cut] >= hull[1, :cut]).all(), event
        assert not (hull[1, cut:] & ~derived[1, cut:]).any(), event
        assert (derived[1] <= system.tops[:, None]).all() and (derived >= 0).all(), event
        assert np.array_equal(derived[:, :, single], hull[:, :, single]), event


def test_shortest_queue_for_single_customers_is_the_hull():
    queues = {"a": {"capacity": 3, "rate": 1}, "b": {"capacity": 2}, "c": {"capacity": 3}}
    arrivals = [{"rate": 1, "to": ["a", "b", "c"], "choose": "shortest"}]
    routes = [{"from": "a", "to": ["c", "b"], "choose": "shortest", "when_full": "block"}]
    for event, derived, hull in compared(
        system_of({"queues": queues, "arrivals": arrivals, "routes": routes})
    )[1]:
        assert np.array_equal(derived, hull), event


@pytest.mark.parametrize("keys", [{}, {"batch": 2}, {"when_full": "block"}, {"negative": True}], ids=str)
@pytest.mark.parametrize("choose", ["first", "all"])
def test_long_lists_and_wide_forks_keep_the_hull(choose, keys):
    queues = {name: {"capacity": 2} for name in "fbdec"} | {"a": {"capacity": 2, "rate": 1}}
    routes = [{"from": "a", "to": list("cdabfe"), "choose": choose, **keys}]
    for event, derived, hull in compared(system_of({"queues": queues, "routes": routes}))[1]:
        assert np.array_equal(derived, hull), event


def test_control_both_ends_are_not_the_hull_of_a_batch():
    system = system_of({"queues": {"q": {"capacity": 4}}, "arrivals": [{"rate": 1, "to": "q", "batch": 2}]})
    boxes = brute_force.every_box(system)
    assert not np.array_equal(brute_force.images(system)[0, 0][boxes], next(brute_force.hulls(system, boxes)))


@settings(max_examples=60)
@given(networks())
def test_monotonicity_agrees_with_all_pairs_of_states(data):
    system = system_of(data, phase_sets=False)
    states = brute_force.all_states(system)
    lower_one, higher_one = np.nonzero((states[:, :, None] <= states[:, None, :]).all(axis=0))
    for event, image in zip(system.events, brute_force.images(system), strict=True):
        assert is_monotone(system, event) == (image[:, lower_one] <= image[:, higher_one]).all(), event


@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize("choose", ["first", "shortest", "all"])
def test_wide_deliveries_grow_linearly(choose, batch):
    def cost(width):
        queues = {f"q{k}": {"capacity": 3} for k in range(width)}
        arrival = {"rate": 1, "to": sorted(queues), "choose": choose, "batch": batch}
        return envelopes(system_of({"queues": queues, "arrivals": [arrival]})).steps[0].program.cost

    assert cost(64) < 2.2 * cost(32)


def gaujal(kind, i, j, m, big, capacity, output_capacity):
    """Equations (1) to (10) of Gaujal et al. 2010, on bounds (input queue, output queue, phase)."""
    (m_q, m_out, m_phase), (big_q, big_out, big_phase) = m, big
    if kind == "a":
        upper = j if big_q == 0 or (m_q == 0 and big_phase < j) else big_phase  # (7)
        under = j if big_q == 0 or (m_q == 0 and j < m_phase) else m_phase  # (8)
        return (min(m_q + 1, capacity), m_out, under), (min(big_q + 1, capacity), big_out, upper)  # (10), (9)
    if not m_phase <= i <= big_phase:
        return m, big
    if m_phase == big_phase:
        moved = [
            (q - 1, min(out + 1, output_capacity), j) if kind == "s" and q else (q, out, j)
            for q, out, _ in (m, big)
        ]
        return tuple(moved)
    upper = big_phase - 1 if i == big_phase and j < i else j if j > big_phase else big_phase  # (1)
    under = m_phase + 1 if i == m_phase and j > i else j if j < m_phase else m_phase  # (2)
    if kind == "e":
        return (m_q, m_out, under), (big_q, big_out, upper)
    return (max(m_q - 1, 0), m_out, under), (
        big_q,
        big_out + (big_q > 0 and big_out < output_capacity),
        upper,
    )  # (3) to (6)


@pytest.mark.parametrize("service", SERVICES)
def test_gaujal_equations(service):
    queues = {"q": {"capacity": 3, "service": service}, "out": {"capacity": 2}}
    system = system_of(
        {"queues": queues, "arrivals": [{"rate": 1, "to": "q"}], "routes": [{"from": "q", "to": "out"}]},
        False,
    )
    law, order = system.network.queues[0].service, system.servers[0].phases
    phases, first = range(len(order)), [j for j, phase in enumerate(order) if law.initial[phase]]
    events = [("a", None, j) for j in first] + [
        ("s", i, j) for i in phases if law.exits[order[i]] for j in first
    ]
    events += [("e", i, j) for i in phases for j in phases if law.moves[order[i]][order[j]]]
    boxes = brute_force.every_box(system)
    for event, derived in zip(events, brute_force.derived(system, boxes), strict=True):
        written = [gaujal(*event, tuple(m), tuple(big), 3, 2) for m, big in boxes.transpose(2, 0, 1).tolist()]
        assert np.array_equal(derived.transpose(2, 0, 1), written), event
    # Algorithm 4: every phase but the top one can move up.
    assert all(any(kind != "a" and i == phase and j > i for kind, i, j in events) for phase in phases[:-1])


def test_vie_negative_customers():
    queues = {"i": {"capacity": 3, "rate": 1}, "j": {"capacity": 4}}
    system = system_of({"queues": queues, "routes": [{"from": "i", "to": "j", "negative": True}]})
    boxes = brute_force.every_box(system)
    (derived,) = brute_force.derived(system, boxes)
    for ((b_i, b_j), (big_i, big_j)), found in zip(
        boxes.transpose(2, 0, 1).tolist(), derived.transpose(2, 0, 1).tolist(), strict=True
    ):
        if b_i and b_j:
            under = [b_i - 1, b_j - 1]
        elif b_i:
            under = [b_i - 1, b_j]
        else:
            under = [b_i, b_j - 1] if b_j and big_i else [b_i, b_j]
        upper = [big_i - 1, big_j - 1] if big_i and big_j and b_i else [max(big_i - 1, 0), big_j]
        assert found == [under, upper]
