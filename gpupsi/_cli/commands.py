"""The commands that run a job."""

import decimal
import re
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import gpupsi
from gpupsi._cli import outputs
from gpupsi._errors import GpupsiError, notice
from gpupsi._results import csv_files, storage
from gpupsi._results import layout as layouts
from gpupsi._results.display import finite
from gpupsi._runs.options import checked_options
from gpupsi._studies.rows import Drawing
from gpupsi._studies.sampling import write

_DEFAULT_SAMPLES = 10_000
_MOST_VALUES = 10_000
_RUNNING = ("backend", "threads", "device", "client", "progress", "phase_bounds", "split", "max_horizon")


def running(args: Namespace, *others: str) -> dict[str, Any]:
    """Flags are named as the library's arguments are."""
    return {name: getattr(args, name) for name in (*_RUNNING, *others)}


def _load(args: Namespace) -> Any:
    return gpupsi.load(args.model, dict(args.set))


def _deliver(args: Namespace, compute: Callable[[], Any]) -> Any:
    save, draw = outputs.table_writer(args.output), outputs.picture_writer(args.plot)
    result = compute()
    print(outputs.as_json(result.to_dict()) if args.json else result, flush=True)
    save(result)
    draw(result.plot)
    return result


def sample(args: Namespace) -> None:
    draw = outputs.picture_writer(args.plot)
    if args.output:
        storage.check_suffix(args.output)
    options = checked_options(**running(args, "unfinished"))
    drawing = Drawing(_load(args), args.n, args.seed, args.start, options, args.reward, args.checkpoint)
    summary = {"seed": drawing.header["seed"], "start": args.start, "samples": args.n}
    if args.output and not args.plot:
        write(drawing, args.output)
    elif args.output or args.plot or args.json or sys.stdout.isatty():
        if args.output:
            outputs.check_writable(args.output)
        samples = drawing.whole()
        if args.output:
            samples.save(args.output)
        elif args.json:
            summary |= {"columns": samples._names(), **_listed(samples)}
        else:
            print(samples)
        draw(samples.plot)
    else:  # a pipe gets every sample, as CSV
        drawing.check_size()
        with drawing.parts() as parts:
            csv_files.write_table(sys.stdout.buffer, drawing.layout, parts)
        notice(f"{args.n:,} samples, seed {summary['seed']}.")
    if args.json:
        print(outputs.as_json(summary | {"split": drawing.split, "output": args.output}))
    elif args.output:
        split = f" {drawing.split:,} needed splitting." if drawing.split else ""
        print(f"Wrote {args.n:,} samples to {args.output}, seed {summary['seed']}.{split}")


def _listed(samples: Any) -> dict[str, Any]:
    if isinstance(samples, gpupsi.ChainSamples):
        return finite({name: array[:, 0].tolist() for name, array in samples._arrays.items()})
    phases = {
        name: [None if phase == layouts.IDLE else phase for phase in row.tolist()]
        for name, row in samples.phases.items()
    }
    bounds = (
        {"upper": samples.upper.tolist(), "finished": samples.finished.tolist()}
        if "upper" in samples._arrays
        else {}
    )
    return {"queues": samples.queues, "counts": samples.counts.tolist(), "phases": phases, **bounds}


def _estimating(args: Namespace, model: Any) -> dict[str, Any]:
    aimless = args.n is None and args.relative_error is None and args.seconds is None
    measures = None
    if args.measure:
        known = model.measures if isinstance(model, gpupsi.Model) else {}
        named = [re.fullmatch(r"([^=<>!]+)=([^=].*)", text, re.DOTALL) for text in args.measure]
        pairs = [
            (m[1].strip(), m[2]) if m else (text, known.get(text, text))
            for m, text in zip(named, args.measure, strict=True)
        ]
        for name, text in pairs:
            if name in getattr(model, "queues", ()) and re.fullmatch(r"[\d. ]+", text):
                raise GpupsiError(f"--measure '{name}={text}' would name a constant. Write == to compare.")
        if len(measures := dict(pairs)) < len(pairs):
            raise GpupsiError("two measures have the same name. Rename one, as in --measure NAME=EXPRESSION.")
    flags = ("seed", "start", "report", "relative_error", "seconds", "antithetic", "window", "confidence")
    return {
        "n": _DEFAULT_SAMPLES if aimless else args.n,
        "measures": measures,
        **running(args, *flags, "unfinished", "checkpoint"),
    }


def estimate(args: Namespace) -> None:
    model = _load(args)
    _deliver(args, lambda: gpupsi.estimate(model, **_estimating(args, model)))


def sweep(args: Namespace) -> None:
    def is_list(value: str) -> bool:
        return ":" in value or ("," in value and "(" not in value)

    varied = args.vary + [pair for pair in args.set if is_list(pair[1])]
    if not varied:
        raise GpupsiError("say what to vary, as in --vary rho=0.5,0.7,0.9 or --vary rho=0.1:0.9:0.1.")
    model = gpupsi.load(args.model, {name: value for name, value in args.set if not is_list(value)})
    grid = {name: _values(name, text) for name, text in varied}
    _deliver(args, lambda: gpupsi.sweep(model, grid, **_estimating(args, model)))


def _values(name: str, text: str) -> list[Any]:
    if ":" not in text:
        return text.split(",")
    try:
        first, last, step = (decimal.Decimal(part) for part in text.split(":"))
        steps = int((last - first) / step // 1)
    except (ValueError, ArithmeticError):
        steps = -1
    if not 0 <= steps < _MOST_VALUES or (last - first) * step < 0:
        raise GpupsiError(
            f"{name}={text}: write FIRST:LAST:STEP, as in 0.1:0.9:0.1, for up to {_MOST_VALUES:,} values."
        )
    return [float(first + k * step) for k in range(steps + 1)]


def rare(args: Namespace) -> None:
    flags = (
        "level",
        "relative_error",
        "replicates",
        "particles",
        "steps",
        "ramp",
        "rounds",
        "confidence",
        "seed",
    )
    _deliver(
        args, lambda: gpupsi.rare_event(_load(args), args.measure, **running(args, *flags, "checkpoint"))
    )


def coupling(args: Namespace) -> None:
    model, draw = _load(args), outputs.picture_writer(args.plot_envelopes)
    flags = running(args, "measure", "direction", "confidence", "seed", "start")
    times = _deliver(args, lambda: gpupsi.coupling_times(model, args.n, **flags))
    split = {} if args.split is None else {"split": args.split}
    draw(lambda: gpupsi.plot_envelopes(model, seed=times.seed, index=args.start, **split))
