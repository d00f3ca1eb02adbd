"""Each event's envelope (Bušić, Gaujal and Vincent 2008) and transition, derived from its cases."""

from collections.abc import Sequence

from gpupsi._codegen import formulas
from gpupsi._codegen.logic import Data, Logic, Piece, Pins
from gpupsi._codegen.program import HIGH, LOW, ON, ONE, PUT, TAKE, TOP, ZERO, Step
from gpupsi._events.system import Case, Component, Event, Update
from gpupsi._expressions import conditions
from gpupsi._expressions.conditions import All, AtLeast, Condition, all_of, any_of, negate


def envelope(event: Event, components: Sequence[Component], data: Data) -> Step:
    """The program that maps a box to the hull of its image."""
    logic = Logic(components, data, point=False)
    stores = []
    for update in event.updates:
        logic.renew_budget()
        if components[update.component].is_set:
            stores.append((HIGH, update.component, _phase_set(logic, update)))
        else:
            low, high = _by_ends(logic, update) or _by_fitting(logic, update) or _by_pieces(logic, update)
            stores += [(LOW, update.component, low), (HIGH, update.component, high)]
    return logic.builder.finish(stores)


def transition(event: Event, components: Sequence[Component], data: Data) -> Step:
    """The program that maps one state, held in the upper bounds, to the next."""
    logic = Logic(components, data, point=True)
    stores = []
    for edit in event.edits:
        operand = ONE if edit.operand is None else logic.bound(HIGH, edit.operand, {})
        node = logic.op(
            "edit", logic.may(edit.condition, ON, {}), logic.bound(HIGH, edit.length, {}), operand
        )
        stores.append((PUT if edit.puts else TAKE, edit.first, node))
    for update in event.updates:
        component, cases = update
        old = new = logic.bound(HIGH, component, {})
        if ends := _by_ends(logic, update):
            new = ends[HIGH]
        for case in () if ends else cases:
            new = logic.op(
                "pick", logic.may(case.condition, ON, {}), _image(logic, component, case, old), new
            )
        stores.append((HIGH, component, new))
    return logic.builder.finish(stores)


def _image(
    logic: Logic,
    component: int,
    case: Case,
    old: int,
    piece: Piece | None = None,
    side: int = HIGH,
    pins: Pins | None = None,
) -> int:
    """The case's action on a value. The clamp comes first, so no word overflows."""
    top, is_set = logic.components[component]
    op, constant = logic.op, logic.builder.constant
    if isinstance(case.value, tuple):
        limit = logic.threshold(component, top)
        if len(case.value) == 1:
            return op("least", logic.bound(side, int(case.value[0].value), pins or {}), limit)
        return logic.formula((formulas.LEAST, formulas.MOST)[side], case.value, ON, limit, pins or {})
    if case.assigns:
        return constant((component, "value"), 1 << case.value if is_set else case.value)
    low, high = (0, top) if piece is None else (piece.low, piece.high)
    size = constant((component, "step"), abs(case.value))
    if case.value < 0:
        return op("sub", op("most", old, size) if low + case.value < 0 else old, size)
    if high + case.value > top:
        old = op("least", old, constant((component, "clamp"), top - case.value))
    return op("add", old, size)


def _by_ends(logic: Logic, update: Update) -> tuple[int, int] | None:
    """Where a component's values cannot overtake each other, its ends decide its bounds.

    That is so for one case that steps by one, or that does not test the component itself.
    For a monotone event this is just the transition applied to both ends.
    """
    component, (case, *others) = update
    if others or case.assigns or isinstance(case.value, tuple):
        return None
    top, rises, op = logic.components[component].top, case.value > 0, logic.op
    clamped = AtLeast(component, top, False) if rises else AtLeast(component, 1)
    terms = case.condition.terms if isinstance(case.condition, All) else (case.condition,)
    condition = all_of(*(term for term in terms if term != clamped))  # the clamp tests this already
    if abs(case.value) > 1 and component in conditions.components(condition):
        return None
    if case.value == -1:
        floors = [term for term in terms if isinstance(term, AtLeast) and term.component == component]
        condition = case.condition if any(term.holds for term in floors) else all_of(condition, clamped)

    def moved(side: int) -> int:
        end = logic.bound(side, component, {})
        decide = logic.may if rises == (side == HIGH) else logic.must
        moves = decide(condition, ON, {component: (end, end)})
        if case.value == 1:
            return op("least", op("add", end, moves), logic.threshold(component, top))
        if case.value == -1:
            return op("sub", end, moves)
        return op("pick", moves, _image(logic, component, case, end), end)

    return moved(LOW), moved(HIGH)


def _by_fitting(logic: Logic, update: Update) -> tuple[int, int] | None:
    """The pieces' hull in short, for a batch that enters just when it fits."""
    component, (case, *others) = update
    top, op = logic.components[component].top, logic.op
    if others or case.assigns or isinstance(case.value, tuple) or case.value < 0:
        return None
    if case.condition != AtLeast(component, refused := top - case.value + 1, False):
        return None
    low, high = logic.bound(LOW, component, {}), logic.bound(HIGH, component, {})
    fits, least_refused = logic.may(case.condition, ON, {}), logic.threshold(component, refused)
    raised = op("pick", fits, op("add", low, logic.builder.constant((component, "step"), case.value)), low)
    stays = op("and_ge", fits, high, least_refused)
    return (
        op("pick", stays, op("least", raised, least_refused), raised),
        op("pick", fits, _image(logic, component, case, high), high),
    )


def _otherwise(cases: Sequence[Case]) -> Condition:
    return negate(any_of(*(case.condition for case in cases)))


def _by_pieces(logic: Logic, update: Update) -> tuple[int, int]:
    """The hull, over the cases and the pieces of the component's range, of each one's image."""
    component, cases = update
    op = logic.op
    old = logic.bound(LOW, component, {}), logic.bound(HIGH, component, {})
    low, high = TOP, ZERO
    for piece in logic.pieces(component, [case.condition for case in cases]):
        first, last = old
        if piece.low > 0:
            first = op("most", first, logic.threshold(component, piece.low))
        if piece.high < logic.components[component].top:
            last = op("least", last, logic.builder.constant((component, "end"), piece.high))
        met = logic.meets(piece, ONE, {})
        for case in (*cases, None):
            condition = conditions.rewrite(case.condition if case else _otherwise(cases), piece.decide)
            occurs = logic.may(condition, met, {component: (first, last)})
            ends = [
                _image(logic, component, case, end, piece, side, {component: (first, last)}) if case else end
                for side, end in enumerate((first, last))
            ]
            low = op("least", low, op("pick", occurs, ends[LOW], TOP))
            high = op("most", high, op("pick", occurs, ends[HIGH], ZERO))
    return op("pick", ON, low, old[LOW]), op("pick", ON, high, old[HIGH])


def _phase_set(logic: Logic, update: Update) -> int:
    """The phases that may be entered, and those that are not sure to be left."""
    component, cases = update
    op = logic.op
    phases = logic.bound(HIGH, component, {})
    leaves = any_of(*(case.condition for case in cases))
    pieces = logic.pieces(component, [leaves])
    for piece in pieces:
        gone = logic.must(conditions.rewrite(leaves, piece.decide), ON, {})
        phases = op("sub", phases, op("pick", gone, logic.within(piece, {}) if pieces[1:] else phases, ZERO))
    for case in cases:
        entered = op("pick", logic.may(case.condition, ON, {}), _image(logic, component, case, phases), ZERO)
        phases = op("either", phases, entered)
    return phases
