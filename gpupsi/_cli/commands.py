"""The commands that run a job."""

import decimal
import re
import shlex
from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any

import gpupsi
from gpupsi._api.arguments import checked_network
from gpupsi._api.estimating import estimated, swept
from gpupsi._cli import outputs
from gpupsi._errors import GpupsiError
from gpupsi._formats.registry import Reading
from gpupsi._limits import DRAWN_STATES
from gpupsi._methods.means.request import Request
from gpupsi._runs.atomic import replacing
from gpupsi._runs.options import Options
from gpupsi._runs.progress import Progress


def keywords(args: Namespace) -> dict[str, Any]:
    """The command's declared options, as its call takes them."""
    return {name: getattr(args, name) for name in args.keywords}


def load(args: Namespace, parameters: Iterable[tuple[str, str]] | None = None) -> Any:
    reading = {name: getattr(args, name) for name in Reading.options()}
    with Progress(getattr(args, "progress", None), "reading"):
        return gpupsi.load(args.model, dict(args.set if parameters is None else parameters), **reading)


def _deliver(args: Namespace, compute: Callable[[], Any]) -> Any:
    save, draw = outputs.table_writer(args.output), outputs.picture_writer(args.plot)
    result = compute()
    print(outputs.as_json(result.to_dict()) if args.json else result, flush=True)
    save(result)
    draw(result.plot)
    return result


def _measures(args: Namespace, model: Any) -> dict[str, Any] | None:
    measures = None
    if args.measure:
        known = model.measures if isinstance(model, gpupsi.Model) else {}
        named = [re.fullmatch(r"([^=<>!]+)=([^=].*)", text, re.DOTALL) for text in args.measure]
        pairs = [
            (m[1].strip(), m[2]) if m and text not in known else (text, known.get(text, text))
            for m, text in zip(named, args.measure, strict=True)
        ]
        for name, text in pairs:
            if name in getattr(model, "queues", ()) and re.fullmatch(r"[\d. ]+", str(text)):
                raise GpupsiError(f"--measure '{name}={text}' would name a constant. Write == to compare.")
        if len(measures := dict(pairs)) < len(pairs):
            raise GpupsiError("two measures have the same name. Rename one, as in --measure NAME=EXPRESSION.")
    return measures


def _estimating(args: Namespace, model: Any) -> tuple[Request, Options]:
    given = keywords(args) | {"measures": _measures(args, model)}
    origin = [args.model, *(word for name, value in args.set for word in ("--set", f"{name}={value}"))]
    if args.properties:
        origin += ["--properties", args.properties]
    if args.fit:
        origin.append("--fit")
    return Request.of(given, n=args.n, origin=shlex.join(origin)), Options.of(given)


def convert(args: Namespace) -> None:
    from gpupsi._formats import native

    if args.output:
        outputs.check_suffix(args.output, (".toml", ".json"))
    model = checked_network(load(args), "convert")
    text = native.write_native(model, args.json or str(args.output).lower().endswith(".json"))
    if not args.output:
        print(text, end="")
        return
    with replacing(args.output) as file:
        file.write(text.encode())
    print(outputs.as_json({"output": args.output}) if args.json else f"Wrote {args.output}.")


def solve(args: Namespace) -> None:
    model = load(args)
    _deliver(args, lambda: gpupsi.solve(model, measures=_measures(args, model), **keywords(args)))


def estimate(args: Namespace) -> None:
    model = load(args)
    _deliver(args, lambda: estimated(model, *_estimating(args, model)))


def sweep(args: Namespace) -> None:
    def is_list(value: str) -> bool:
        return ":" in value or ("," in value and "(" not in value)

    varied = args.vary + [pair for pair in args.set if is_list(pair[1])]
    grid = {name: _values(name, text) for name, text in varied}
    firsts = [(name, values[0]) for name, values in grid.items()]  # a file may leave a constant open
    model = load(args, [*(pair for pair in args.set if not is_list(pair[1])), *firsts])
    if not grid and not getattr(model, "_sweep", None):
        raise GpupsiError("say what to vary, as in --vary rho=0.5,0.7,0.9 or --vary rho=0.1:0.9:0.1.")
    _deliver(args, lambda: swept(model, grid or None, *_estimating(args, model)))


def _values(name: str, text: str) -> list[Any]:
    from gpupsi._methods.means.sweep import MOST_POINTS

    if ":" not in text:
        return text.split(",")
    try:
        first, last, step = (decimal.Decimal(part) for part in text.split(":"))
        steps = int((last - first) / step // 1)
    except (ValueError, ArithmeticError):
        steps = -1
    if not 0 <= steps < MOST_POINTS or (last - first) * step < 0:
        raise GpupsiError(
            f"{name}={text}: write FIRST:LAST:STEP, as in 0.1:0.9:0.1, for up to {MOST_POINTS:,} values."
        )
    return [float(first + k * step) for k in range(steps + 1)]


def staff(args: Namespace) -> None:
    name, _, ends = args.vary.partition("=")
    target = {
        "at_least": args.at_least,
        "at_most": args.at_most,
        "between": ends.split(":") if ends else None,
    }
    _deliver(args, lambda: gpupsi.staff(load(args), name.strip(), args.measure, **target, **keywords(args)))


def transient(args: Namespace) -> None:
    model, times = load(args), _values("--times", args.times)
    steady = args.steady is not None and (dict(args.steady) or True)
    asked = {"steady": steady, "method": args.method, "measures": _measures(args, model), **keywords(args)}
    _deliver(args, lambda: gpupsi.transient(model, times, args.n, **asked))


def passage(args: Namespace) -> None:
    model, times = load(args), _values("--times", args.times) if args.times else ()
    _deliver(
        args,
        lambda: gpupsi.first_passage(model, args.target, times, args.n, method=args.method, **keywords(args)),
    )


def rare(args: Namespace) -> None:
    _deliver(args, lambda: gpupsi.rare_event(load(args), args.measure, **keywords(args)))


def coupling(args: Namespace) -> None:
    model, draw = load(args), outputs.picture_writer(args.plot_envelopes)
    timed = {"measure": args.measure, "direction": args.direction, "method": args.method, **keywords(args)}
    times = _deliver(args, lambda: gpupsi.coupling_times(model, args.n, **timed))
    split = {} if args.split is None else {"split": min(args.split, DRAWN_STATES)}
    draw(lambda: gpupsi.plot_envelopes(model, seed=times.seed, index=args.start, **split))
