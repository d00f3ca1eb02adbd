"""The .tra files of PRISM, Storm and MRMC: a line for each transition.

A transition matrix has the steady state of the same numbers taken as rates, so a file need not say which
it is.
"""

import itertools
from array import array

import numpy as np

from gpupsi import _limits
from gpupsi._formats.matrix.words import fail, lines_of, number, whole
from gpupsi._model.matrices import Matrix

_CHOICES = "this is a decision process, whose choices a chain cannot make. Export a DTMC or a CTMC."


def read_transitions(text: str) -> Matrix:
    from scipy import sparse

    lines = lines_of(text)
    first, words = next(lines, (1, [""]))
    kind, most, size, declared, base = words[0].lower(), _limits.CHAIN_STATES, None, None, 0
    if kind == "states" and len(words) == 2:  # MRMC, which counts from 1
        base, words = 1, [words[1], next(lines, (first, [""]))[1][-1]]
    if kind in ("mdp", "ma") or len(words) == 3:
        fail(first, f"expected a header such as '3 4' or 'ctmc'. If it is complete, {_CHOICES}")
    if len(words) == 2:
        size = most = whole(words[0], first, "the number of states", most)
        declared = whole(words[1], first, "the number of transitions", 2**40, least=0)
    elif kind not in ("dtmc", "ctmc"):
        fail(first, "expected the numbers of states and transitions, or 'dtmc' or 'ctmc'.")
    rows, columns, values = array("q"), array("q"), array("d")
    for line, words in lines:
        if len(words) not in (3, 4) or (len(words) == 4 and not words[3][0].isalpha() and words[3][0] != "_"):
            fail(line, "expected a source, a target, a value and perhaps an action, separated by spaces.")
        for states, word, what in zip((rows, columns), words, ("the source", "the target"), strict=False):
            states.append(whole(word, line, what, most - 1 + base, least=base) - base)
        values.append(number(words[2], line))
    if declared not in (None, len(values)) or not (size or values):
        fail(
            first,
            f"{declared or 'some'} transitions are declared, but {len(values):,} follow. Is the file "
            "complete?",
        )
    size = size or max(itertools.chain(rows, columns)) + 1
    entries = sparse.coo_array(
        (np.asarray(values), (np.asarray(rows), np.asarray(columns))), shape=(size, size)
    )
    return Matrix(entries, holds_rates=kind != "dtmc")
