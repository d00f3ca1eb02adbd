"""Alias tables (Walker 1977) for the steps of an explicit chain."""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np

from gpupsi._backends.cpu.compiler import CompileError, Compiler
from gpupsi._backends.cpu.library import Library
from gpupsi._codegen.sources import assemble, include
from gpupsi._types import Array

_LEAST_REST = 1 / 8  # the chance that every state has of staying put
_WORTH_COMPILING = 2**15  # entries


class AliasTables(NamedTuple):
    """As the Table of kernels/cpu/chain.cpp."""

    starts: Array
    entries: Array
    keep: Array
    bits: int

    @property
    def states(self) -> int:
        return len(self.starts) - 1


def alias_tables(moves: Any, compiler: Compiler | None = None) -> AliasTables:
    """From a CSR matrix of the rates between distinct states. Each row ends with its state's own rest."""
    leaving, ends = moves.sum(axis=1), moves.indptr[1:]
    pace = float(leaving.max()) / (1 - _LEAST_REST) or 1.0
    starts = (moves.indptr + np.arange(len(ends) + 1)).astype(np.uint32)
    own = np.insert(moves.indices, ends, np.arange(len(ends))).astype(np.uint64)
    keep, alias = _rows(starts, own, np.insert(moves.data / pace, ends, 1 - leaving / pace), compiler)
    bits = len(ends).bit_length()
    return AliasTables(starts, keep >> 2 * bits << 2 * bits | alias << bits | own, keep, bits)


def _rows(starts: Array, own: Array, chances: Array, compiler: Compiler | None) -> tuple[Array, Array]:
    keep, alias, sizes = np.zeros_like(own), own.copy(), np.diff(starts)
    if compiler and len(own) > _WORTH_COMPILING:
        with contextlib.suppress(CompileError):  # which has had its notice
            rows = {"starts": starts, "rows": len(sizes), "stacks": np.empty(sizes.max(), np.uint32)}
            Library(compiler, assemble(include("cpu/alias.cpp"))).call(
                "alias_rows",
                shares=chances * np.repeat(sizes, sizes),
                own=own,
                alias=alias,
                keep=keep,
                **rows,
            )
            return keep, alias
    for row in itertools.starmap(slice, itertools.pairwise(starts.tolist())):
        keep[row], _, alias[row] = zip(*alias_row(own[row].tolist(), chances[row].tolist()), strict=True)
    return keep, alias


def alias_row(targets: list[int], chances: list[float]) -> list[tuple[int, int, int]]:
    """Vose's construction."""
    shares = [chance * len(chances) for chance in chances]
    entries = [(0, target, target) for target in targets]
    small, large = ([k for k, share in enumerate(shares) if (share < 1) == side] for side in (True, False))
    while small and large:
        poor, rich = small.pop(), large[-1]
        entries[poor] = (int(shares[poor] * 2**64), targets[poor], targets[rich])
        shares[rich] = max(shares[rich] + shares[poor] - 1, 0.0)
        if shares[rich] < 1:
            small.append(large.pop())
    return entries
