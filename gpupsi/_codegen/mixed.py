"""Code and records for kernels/cpu/mixed.h, the table loop for events of several patterns."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gpupsi._codegen import masks
from gpupsi._codegen.masks import Masked, VectorCode
from gpupsi._codegen.patterns import envelopes
from gpupsi._codegen.program import HIGH, LOW, Program, Step
from gpupsi._codegen.render import block, header, statements, thresholds_of
from gpupsi._events.system import System

_MOST_KINDS = 254  # a kind, or the mark for none, must fit a byte
_MOST_ROLES = 8
_MOST_OPERATIONS = 5000  # compile time grows faster than the code
# In vector operations, for each sample: to copy a component there and back, and to copy two constants.
_ROLE_COST, _FIELDS_COST = 4.0, 1.5


class _Group(NamedTuple):
    """Events that run as one on their roles."""

    program: Program
    steps: dict[int, Step]
    roles: int
    varying: list[int]  # the constants that they do not share
    on_roles: int  # operations
    on_boxes: int


def _groups(system: System, lanes: int) -> list[_Group]:
    grouped: dict[tuple[Program, tuple[int, ...]], dict[int, Step]] = {}
    for event, step in enumerate(envelopes(system).steps):
        starts = tuple(step.constants[k] for k in step.program.starts)
        grouped.setdefault((step.program, starts), {})[event] = step

    def cost(program: Program) -> int:
        return masks.cost(program, lanes, len(system.events))

    groups = []
    for (program, _), steps in grouped.items():
        columns = zip(*(step.constants for step in steps.values()), strict=True)
        varying = [k for k, column in enumerate(columns) if len(set(column)) > 1]
        roles, each = len(next(iter(steps.values())).components), cost(program)
        groups.append(
            _Group(program, steps, roles, varying, each, (each + 6 * roles) * len(masks.families(steps)))
        )
    return groups


def _field_pairs(gathered: list[_Group]) -> int:
    return max((len(group.varying) for group in gathered), default=0) // 2 + 1


def _cheapest(groups: list[_Group], lanes: int) -> tuple[int, list[_Group], list[_Group]] | None:
    """The operations, the groups that run on roles, and the others."""
    options = []
    for roles in range(_MOST_ROLES + 1):
        gathered = [
            group for group in groups if group.roles <= roles and len(group.steps) > 1 and group.roles
        ]
        rest = [group for group in groups if not any(group is each for each in gathered)]
        code = sum(group.on_roles for group in gathered) + sum(group.on_boxes for group in rest)
        copying = (_ROLE_COST * roles + _FIELDS_COST * _field_pairs(gathered)) * lanes if gathered else 0
        if (
            len(gathered) + sum(len(group.steps) for group in rest) <= _MOST_KINDS
            and code <= _MOST_OPERATIONS
        ):
            options.append((int(code + copying), gathered, rest))
    return min(options, key=lambda option: option[0], default=None)


def render_mixed(system: System, vector_bytes: int, bits: int) -> VectorCode | None:
    """None if the system has reactions, or too many events that use many components."""
    lanes = 8 * vector_bytes // bits
    if system.reactions or system.lines or not (found := _cheapest(_groups(system, lanes), lanes)):
        return None
    operations, gathered, rest = found
    masked = dict(sorted(each for group in rest for each in group.steps.items()))
    roles, spare = max((group.roles for group in gathered), default=0), len(system.components)
    word, pairs = np.dtype(f"u{bits // 8}"), _field_pairs(gathered)
    record = [("rows", np.uint32, (max(roles, 1),)), ("fields", f"u{bits // 4}", (pairs,))]
    records = np.zeros(len(system.events) + 1, np.dtype(record, align=True))
    rows, fields = np.full(records["rows"].shape, spare), np.zeros((len(records), 2 * pairs), word)
    fields[-1, 0], fields[list(masked), 0] = _MOST_KINDS + 1, range(len(masked))
    writer = Masked(lambda side, component: f"boxes{component}.halves[{side}]")
    on_boxes = []
    for family in masks.families(dict(enumerate(masked.values()))):
        program, used, _ = family.step
        changed = sorted({used[c] for _, c, _ in program.stores})
        on_boxes.append(block("", _opened("boxes", used, changed, writer.by_event(family))))
    on_roles = []
    for kind, group in enumerate(gathered, len(masked)):
        on_roles.append(block("", _on_roles(writer, kind, group)))
        for event, step in group.steps.items():
            rows[event, : group.roles] = step.components
            fields[event, : 1 + len(group.varying)] = kind, *(step.constants[k] for k in group.varying)
    records["rows"], records["fields"] = rows * 2 * vector_bytes * word.itemsize, fields.view(f"u{bits // 4}")
    constants = np.array(writer.constants + [0] * (len(writer.constants) % 2), np.uint32)
    sizes = (
        f"constexpr int CONSTANTS = {len(constants)}, ROLES = {roles}, FIELD_PAIRS = {pairs};\n"
        f"constexpr int RECORD_WORDS = {records.itemsize // 4};\n"
    )
    head = "template <class V, class Row, class In> INLINE void "
    head += "step_{}(V event, int part, {}, const V* k, const In& in)"
    code = block(
        head.format("roles", "Row* roles, Row* fields"),
        _opened("roles", range(roles), range(roles), on_roles),
    )
    code += block(head.format("boxes", "Row* boxes"), on_boxes)
    data = np.concatenate([constants, records.view(np.uint32)])
    return VectorCode(header(envelopes(system).groups) + sizes + code, data, operations)


def _opened(rows: str, used: Iterable[int], changed: Iterable[int], body: Iterable[str]) -> Iterator[str]:
    yield from (f"auto&& {rows}{k} = {rows}[{k}][part].opened();" for k in used)
    yield from body
    yield from (f"if (ROLES) {rows}[{k}][part] = {rows}{k}.turned();" for k in changed)


def _on_roles(writer: Masked, kind: int, group: _Group) -> Iterator[str]:
    values, limits, spelt = next(iter(group.steps.values())).constants, thresholds_of(group.program), []
    yield f"const V on = {writer.is_event(kind)};"
    for place, k in enumerate(group.varying, 1):
        yield f"const V own{k} = fields[{place // 2}][part].turned().halves[{place % 2}];"
    for k, value in enumerate(values):
        spelt.append(f"own{k}" if k in group.varying else writer.shared(value, k in limits))
    # Other lanes hold other events' components, which a clamp would change and a table may not reach.
    cells = [(side, role) for role in range(group.roles) for side in (LOW, HIGH)]
    for side, role in cells:
        bound = f"roles{role}.halves[{side}]"
        yield f"V cell{side}_{role} = {f'pick(on, {bound}, V{{}})' if group.program.starts else bound};"
    yield from statements(
        group.program,
        "splat<V>(1)" if group.program.is_pure else "on",
        "cell{}_{}".format,
        spelt,
        list(map(str, values)),
    )
    for side, role, _ in group.program.stores:
        yield f"roles{role}.halves[{side}] = pick(on, cell{side}_{role}, roles{role}.halves[{side}]);"
