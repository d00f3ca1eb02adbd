"""Sizes past which input is refused at once. docs/reference.md lists them."""

MODEL_BYTES = 16 * 2**20
JMT_BYTES = 64 * 2**20  # stored results make these large
PRISM_BYTES = 4 * 2**20
MATRIX_BYTES = 2**30
CHAIN_STATES = 10_000_000
QUEUES = 10_000
EVENTS = 60_000  # an event's number must fit 16 bits
CAPACITY = 1_000_000_000
PHASES = 32  # a set of phases is one 32-bit word
LIST_LENGTH = 256
EXPRESSION_DEPTH = 50
EXPRESSION_STACK = 64
EXPRESSION_LENGTH = 100_000
MAGNITUDE = 1e150  # squares of measures must stay finite
LINE = 2**14  # customers whose order is kept
SEARCHED_LINE = 256  # held customers with overlapping wants, each place of whom is a reaction
SOLVER_STATES = 5_000_000
SPLIT_STATES = 2**24
DRAWN_STATES = 4096  # trajectories that a plot shows after a split
HORIZON = 2**56

TOO_MANY_EVENTS = (
    f"the model needs over {EVENTS:,} events. Each route of each class and phase, and each "
    "combination of first phases, takes one or more: use fewer."
)
FORKED = 200  # jobs at once, at a fork whose tasks overtake each other
