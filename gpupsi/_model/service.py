"""The service laws of a model file, each as a phase-type distribution."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpupsi import _limits
from gpupsi._model import fitting, laws
from gpupsi._model.fields import ROUNDING, Field
from gpupsi._model.network import ArrivalProcess, PhaseType

_KEYS: dict[str, tuple[str, ...]] = {
    "exponential": ("mean", "rate"),
    "erlang": ("phases", "mean"),
    "hyperexponential": ("probabilities", "rates"),
    "coxian": ("rates", "proceed"),
    "phase-type": ("initial", "generator"),
    "fit": ("mean", "scv"),
}
_KEYS |= laws.KEYS
_EVERY_KEY = list(dict.fromkeys(key for keys in _KEYS.values() for key in keys))
_ROW_ROUNDING = 1e-5  # wide enough for matrices that were written with six digits


_NEAREST = {
    **dict.fromkeys(("constant", "fixed"), 'kind = "deterministic"'),
    **dict.fromkeys(("poisson", "exp", "markovian"), 'kind = "exponential"'),
    "gaussian": 'kind = "normal"',
    **dict.fromkeys(("trace", "replayer", "beta", "discrete"), 'kind = "empirical", with its values'),
}


def _refuse_other_laws(field: Field) -> None:
    """Before their keys are found to be unknown."""
    for key, item in field.named().items():
        if key.lower() == "kind" and (nearest := _NEAREST.get(str(item.value).lower().replace("-", ""))):
            item.fail(f"there is no law {item.value!r}. The nearest is {nearest}.")


def read_service(field: Field) -> PhaseType | float:
    """An exponential law comes as its rate."""
    _refuse_other_laws(field)
    kind = field.table(["kind"], _EVERY_KEY)["kind"].choice(*_KEYS)
    if kind == "exponential":
        table = field.table(["kind"], _KEYS[kind])
        if len(table) != 2:
            field.fail("give either 'mean' or 'rate'.")
        return table["rate"].rate() if "rate" in table else 1 / table["mean"].positive()
    table = field.table(["kind", *_KEYS[kind]])
    if kind in laws.KEYS:
        return _fitted(field, laws.read_shape(kind, table))
    if kind == "erlang":
        phases = table["phases"].integer(1, _limits.PHASES)
        return _coxian([phases / table["mean"].positive()] * phases, [1.0] * (phases - 1))
    if kind == "fit":
        if (scv := table["scv"].positive()) < 1 / _limits.PHASES - ROUNDING:
            table["scv"].fail(
                f"this needs over {_limits.PHASES} phases. Use an scv of at least 1/{_limits.PHASES}."
            )
        return _fit(table["mean"].positive(), scv)
    if kind == "phase-type":
        return _general(_distribution(table["initial"]), table["generator"])
    rates = [item.positive() for item in table["rates"].items(_limits.PHASES)]
    if not rates:
        table["rates"].fail("the list is empty. Give a rate for each phase.")
    if kind == "coxian":
        return _coxian(rates, [item.probability() for item in _sized(table["proceed"], len(rates) - 1)])
    _sized(table["probabilities"], len(rates))
    return _hyperexponential(_distribution(table["probabilities"]), rates)


def read_interarrival(field: Field) -> ArrivalProcess | float:
    """A renewal process with any law of service, or a Markovian arrival process; Poisson comes as its
    rate."""
    _refuse_other_laws(field)
    if field.table(["kind"], [*_EVERY_KEY, "d0", "d1"])["kind"].choice(*_KEYS, "map") == "map":
        return _markovian(field.table(["kind", "d0", "d1"]))
    if isinstance(law := read_service(field), float):
        return law
    phases = law.reachable()
    silent = tuple(tuple(law.moves[i][j] for j in phases) for i in phases)
    return ArrivalProcess(silent, tuple(tuple(law.exits[i] * law.initial[j] for j in phases) for i in phases))


def _markovian(table: dict[str, Field]) -> ArrivalProcess:
    rows = table["d0"].items(_limits.PHASES)
    size, silent, arriving = len(rows), [], []
    for i, (row, other) in enumerate(zip(rows, _sized(table["d1"], size), strict=True)):
        cells = _sized(row, size)
        silent.append(tuple(0.0 if j == i else cell.rate() for j, cell in enumerate(cells)))
        arriving.append(tuple(cell.rate() for cell in _sized(other, size)))
        leaving = math.fsum(silent[-1] + arriving[-1])
        if abs(leaving + cells[i].number()) > _ROW_ROUNDING * leaving:
            cells[i].fail(f"each row of d0 + d1 sums to 0, so this entry must be {-leaving:.10g}.")
    both = PhaseType((), tuple(map(tuple, np.add(silent, arriving).reshape(size, size).tolist())), ())
    reached = [replace(both, initial=tuple(np.eye(size)[i])).reachable() for i in range(size)]
    if not size or any(len(each) < size for each in reached):
        table["d0"].fail("every phase must lead to every other. Drop the phases that are left for good.")
    return ArrivalProcess(tuple(silent), tuple(arriving))


def mean_rate(process: ArrivalProcess) -> float:
    moves = np.add(process.silent, process.arriving)
    balance = np.vstack([(moves - np.diag(moves.sum(axis=1))).T / (moves.max() or 1), np.ones(len(moves))])
    shares = np.linalg.lstsq(balance, np.eye(len(balance))[-1])[0]
    return float(f"{shares @ np.sum(process.arriving, axis=1):.12g}")  # the same on every machine


def mean_time(law: PhaseType) -> float:
    phases = law.reachable()
    moves, exits = np.array(law.moves)[np.ix_(phases, phases)], np.array(law.exits)[phases]
    times = np.linalg.solve(np.diag(moves.sum(axis=1) + exits) - moves, np.ones(len(phases)))
    return float(np.array(law.initial)[phases] @ times)


def _sized(field: Field, size: int) -> list[Field]:
    items = field.items(_limits.PHASES)
    if len(items) != size:
        field.fail(f"the phases call for {size} entries, but there are {len(items)}.")
    return items


def _distribution(field: Field) -> list[float]:
    chances = [item.probability() for item in field.items(_limits.PHASES)]
    total = math.fsum(chances)
    if abs(total - 1) > ROUNDING:
        field.fail(f'these probabilities sum to {total:.12g}. Make them sum to 1; fractions like "1/3" work.')
    return [chance / total for chance in chances]


def _coxian(rates: Sequence[float], proceed: Sequence[float]) -> PhaseType:
    phases, onward = range(len(rates)), [*proceed, 0.0]
    return PhaseType(
        initial=tuple(float(i == 0) for i in phases),
        moves=tuple(tuple(rates[i] * onward[i] if j == i + 1 else 0.0 for j in phases) for i in phases),
        exits=tuple(rates[i] * (1 - onward[i]) for i in phases),
    )


def _hyperexponential(chances: Sequence[float], rates: Sequence[float]) -> PhaseType:
    return PhaseType(tuple(chances), ((0.0,) * len(rates),) * len(rates), tuple(rates))


def _fitted(field: Field, shape: laws.Shape) -> PhaseType:
    field.scope.fitted[field.place] = shape.remark
    if (scv := shape.variance / shape.mean**2) < fitting.NARROWEST:
        return _fit(shape.mean, fitting.widened(scv, field.scope.fit))
    chain = fitting.chain_for(shape, field.scope.fit)
    if chain is None:
        return _fit(shape.mean, scv)
    field.scope.misfit = max(field.scope.misfit, chain.misfit)
    return _coxian(chain.rates, chain.chances)


def _fit(mean: float, scv: float) -> PhaseType:
    """Two moments: two phases with balanced means above 1, else a mix of Erlang k - 1 and k."""
    if scv > 1:
        rare = 1 / ((scv + 1) * (1 + math.sqrt((scv - 1) / (scv + 1))))
        return _hyperexponential([1 - rare, rare], [2 * (1 - rare) / mean, 2 * rare / mean])
    phases = min(math.ceil(1 / scv - ROUNDING), _limits.PHASES)
    if phases == 1:
        return _coxian([1 / mean], [])
    root = math.sqrt(max(phases * (1 + scv) - phases**2 * scv, 0))
    skip = (phases * scv - root) / (1 + scv)
    skip = 0.0 if skip < ROUNDING else skip
    return _coxian([(phases - skip) / mean] * phases, [1.0] * (phases - 2) + [1 - skip])


def _general(initial: list[float], field: Field) -> PhaseType:
    moves, exits = [], []
    for i, row in enumerate(_sized(field, len(initial))):
        cells = _sized(row, len(initial))
        leaving = -cells[i].number()
        if leaving <= 0:
            cells[i].fail("the diagonal holds minus the rate of leaving the phase. Make it negative.")
        moves.append(tuple(0.0 if j == i else cell.rate() for j, cell in enumerate(cells)))
        rest = leaving - math.fsum(moves[-1])
        if rest < -ROUNDING * leaving:
            row.fail(f"this row sums to {-rest:g}. A row sums to minus its exit rate, so to zero or less.")
        exits.append(rest if rest > 1e-14 * leaving else 0.0)
    law = PhaseType(tuple(initial), tuple(moves), tuple(exits))
    ending = law.leading_to([phase for phase, rate in enumerate(exits) if rate > 0], restarts=False)
    for phase in law.reachable():
        if phase not in ending:
            field.fail(f"a service in the phase of row {phase + 1} never ends. Give it a way to an exit.")
    return law
