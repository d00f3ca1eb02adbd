"""The command line's grammar."""

import argparse
import decimal
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import gpupsi
from gpupsi._declared import Choice, Option, Whole, Within
from gpupsi._errors import GpupsiError
from gpupsi._formats.registry import Reading
from gpupsi._version import __version__


class UsageError(GpupsiError):
    """The command line is malformed."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")


def whole(text: str) -> int:
    """Exact at any size, and 1e8 works."""
    try:
        value = decimal.Decimal(text)
        if value.is_finite() and value.adjusted() < 30 and value == value.to_integral_value():
            return int(value)
    except decimal.InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number such as 1000 or 1e8")


def _share(text: str) -> float:
    try:
        return float(text.strip().removesuffix("%")) / (100 if "%" in text else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 0.05 or 5%") from None


def _device(text: str) -> str | list[int]:
    return "all" if text.lower() == "all" else [whole(number) for number in text.split(",")]


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals and value.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()


# The flags that do not follow from their option's rule alone. None is for an option without one.
_FLAGS: dict[str, dict[str, Any] | None] = {
    "measures": None,
    "client": None,
    "device": {"type": _device, "metavar": "N[,N...]|all"},
    "progress": {"action": argparse.BooleanOptionalAction},
    "checkpoint": {"metavar": "FOLDER"},
    "level": {"action": "append", "metavar": "EXPRESSION"},
}
_SHORT = {"replicates": ["-n"]}
_RUNNING = ("backend", "threads", "device", "progress", "phase_bounds", "split", "max_horizon", "checkpoint")


def _reading(declared: Option) -> dict[str, Any]:
    if isinstance(declared.rule, Choice):
        return {"type": str.lower, "choices": declared.rule.words}
    if isinstance(declared.rule, Within):
        return {"type": _share, "metavar": "SHARE"} if declared.rule.high == 1 else {"type": float}
    if isinstance(declared.rule, Whole):
        return {"type": whole, "metavar": "N"}
    return {"action": "store_true"} if declared.default is False else {}


def _add_options(parser: argparse.ArgumentParser, options: Mapping[str, Option]) -> None:
    """A flag for each declared option. Their names go in `keywords`, for the command to pass on."""
    running, names = parser.add_argument_group("how to run (no result depends on these)"), []
    for name, declared in options.items():
        if (reading := _FLAGS.get(name, _reading(declared))) is not None:
            text = f"{declared.help} By default {declared.default}." if declared.default else declared.help
            group, flags = (
                running if name in _RUNNING else parser,
                [*_SHORT.get(name, []), f"--{name.replace('_', '-')}"],
            )
            group.add_argument(*flags, default=declared.default, help=text, **reading)
            names.append(name)
    if "client" in options:
        running.add_argument("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
        names.append("client")
    parser.set_defaults(keywords=names)


def _command(
    commands: "argparse._SubParsersAction[_Parser]",
    name: str,
    summary: str,
    options: Mapping[str, Option] | None = None,
    output: str | None = ".csv or .json",
) -> argparse.ArgumentParser:
    # Abbreviated flags are off: a later flag could make one ambiguous.
    parser = commands.add_parser(
        name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False
    )
    add = parser.add_argument
    add("--json", action="store_true", help="Print JSON instead of a table.")
    if options is None:
        return parser
    add("model", metavar="MODEL", help="A file with a model or a matrix, or an example's name.")
    add("--set", type=_pair, action="append", default=[], metavar="NAME=VALUE", help="Set a parameter.")
    for key, declared in Reading.options().items():
        add(f"--{key}", default=declared.default, help=declared.help, **_reading(declared))
    if output:
        add("-o", "--output", metavar="FILE", help=f"Write the result, as {output}.")
        add("--plot", metavar="FILE", help="Draw the result, as .png, .svg or .pdf.")
    _add_options(parser, options)
    return parser


def _of(call: Callable[..., Any]) -> dict[str, Option]:
    return dict(vars(call)["_options"])


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gpupsi",
        description="The steady state of queueing networks, with no warm-up bias.",
        epilog="Start with: gpupsi estimate MODEL",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gpupsi {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    add = _command(
        commands, "sample", "draw exact samples", _of(gpupsi.sample), ".npz, .csv or .parquet"
    ).add_argument
    add("-n", type=whole, default=10, help="Samples; by default 10.")
    add("--reward", metavar="EXPRESSION", help="For a chain: stop once this function of 'state' has coupled.")

    estimate = _command(
        commands,
        "estimate",
        "find means and probabilities by the cheapest method without bias",
        _of(gpupsi.estimate),
    )
    sweep = _command(commands, "sweep", "estimate over a grid of parameter values", _of(gpupsi.sweep))
    solve = _command(
        commands,
        "solve",
        "solve a small model exactly",
        {name: _of(gpupsi.estimate)[name] for name in ("report", "progress")},
    )
    transient = _command(commands, "transient", "find means at given times", _of(gpupsi.transient))
    transient.add_argument(
        "--steady",
        type=_pair,
        nargs="*",
        metavar="NAME=VALUE",
        help="Start from the steady state; under these parameters, if any.",
    )
    passage = _command(
        commands, "passage", "find the time until a target is first reached", _of(gpupsi.first_passage)
    )
    passage.add_argument("--target", required=True, metavar="CONDITION", help="Or a measure's name.")
    for each in transient, passage:
        each.add_argument(
            "--times", required=each is transient, metavar="VALUES", help="A,B,C or FIRST:LAST:STEP"
        )
        each.add_argument("--method", type=str.lower, choices=("auto", "exact", "runs"), default="auto")
    for each in estimate, sweep, transient, passage:
        each.add_argument("-n", type=whole, help="Draw this many samples. By default the aim is ± 1 %%.")
    for each in estimate, sweep, solve, transient:
        each.add_argument(
            "--measure",
            action="append",
            metavar="[NAME=]EXPRESSION",
            help="Instead of the model's; may be repeated.",
        )
    sweep.add_argument(
        "--vary",
        type=_pair,
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="A,B,C or FIRST:LAST:STEP",
    )

    add = _command(
        commands, "staff", "find the value of a parameter that meets a target", _of(gpupsi.staff)
    ).add_argument
    add("--vary", required=True, metavar="NAME[=LOW:HIGH]", help="The parameter, and where to search.")
    add("--measure", required=True, metavar="EXPRESSION", help="Or a measure's name.")
    add("--at-least", type=_share, metavar="VALUE", help="The target.")
    add("--at-most", type=_share, metavar="VALUE", help="Or this.")

    add = _command(commands, "rare", "estimate a tiny probability", _of(gpupsi.rare_event)).add_argument
    add("--measure", metavar="EXPRESSION", help="Or a measure's name; by default the model's only one.")

    timing = _of(gpupsi.coupling_times) | {
        "split": _of(gpupsi.sample)["split"]._replace(
            help="Time the algorithm that splits at this many states."
        )
    }
    add = _command(commands, "coupling", "measure coupling times", timing).add_argument
    add("-n", type=whole, default=1000, help="Runs; by default 1000.")
    add("--measure", metavar="EXPRESSION", help="Time this measure, not the whole state.")
    add("--direction", type=str.lower, choices=("backward", "forward"), default="backward")
    add(
        "--method",
        type=str.lower,
        choices=("samples", "pairs"),
        default="samples",
        help="With pairs, how long a warm-up must be.",
    )
    add("--plot-envelopes", metavar="FILE", help="Also draw the first sample's envelopes.")

    piloting = {
        name: each
        for name, each in _of(gpupsi.sample_batches).items()
        if name not in ("start", "unfinished", "skip")
    }
    check = _command(commands, "check", "explain a model and warn of its faults", piloting, output=None)
    check.add_argument("--plot", metavar="FILE", help="Draw the network, as .png, .svg or .pdf.")
    convert = _command(commands, "convert", "write a model in gpupsi's own format", {}, output=None)
    convert.add_argument(
        "-o", "--output", metavar="FILE", help="As .toml or .json. By default it is printed."
    )
    _command(commands, "info", "show the backends and examples at hand").add_argument(
        "--benchmark",
        action="store_true",
        help="Check every kernel and time it, on each GPU and on the CPU, in about a minute.",
    )
    return parser
