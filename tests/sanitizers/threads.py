"""Every threaded path of the CPU backend, for a process with ThreadSanitizer loaded."""

import threading

import numpy as np

import gpupsi
from gpupsi._backends.base import Slots
from gpupsi._events.stream import Stream
from tests.helpers import EVERYTHING, SMALL, START, draw, opened, rows


def results(threads):
    keywords = {"seed": 1, "backend": "cpu", "threads": threads}
    ensemble = {"level": "q1 + q2", "particles": 3, "steps": 3, "rounds": 9, "replicates": 80}
    chain = gpupsi.Chain([[0.5, 0.5, 0], [0.1, 0, 0.9], [1, 0, 0]])
    return [
        rows(draw(EVERYTHING, 333, start=START, threads=threads, batch=37)).tolist(),
        rows(draw(SMALL, 200, threads=threads, max_horizon=1000, split=1000)).tolist(),
        dict(gpupsi.estimate(SMALL, 300, window=9, **keywords)),
        dict(gpupsi.estimate(SMALL, 200, method="pairs", **keywords)),
        gpupsi.rare_event(SMALL, "q2 == 10", **ensemble, **keywords).replicates.tolist(),
        gpupsi.sample(chain, 999, **keywords).states.tolist(),
    ]


assert results(4) == results(1)
print("all agree", flush=True)
# The control: two threads advance the same boxes.
place = opened(SMALL, "cpu")
boxes = np.zeros_like(place.new_boxes(64))
racers = [
    threading.Thread(target=place.advance, args=(boxes, Slots(64), Stream(1, 0), 0, 2**16, True))
    for _ in range(2)
]
for step in "start", "join":
    for racer in racers:
        getattr(racer, step)()
