"""The command line's grammar."""

import argparse
import decimal
from typing import NoReturn

from gpupsi._backends.places import BACKENDS
from gpupsi._errors import GpupsiError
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


def _command(
    commands: "argparse._SubParsersAction[_Parser]", name: str, summary: str
) -> argparse.ArgumentParser:
    # Abbreviated flags are off: a later flag could make one ambiguous.
    parser = commands.add_parser(
        name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    if name == "info":
        return parser
    add = parser.add_argument
    add("model", metavar="MODEL", help="a .toml, .json, .mtx or .marca file, or an example's name")
    add("--set", type=_pair, action="append", default=[], metavar="NAME=VALUE", help="set a parameter")
    add("--seed", type=whole, help="by default a fresh one, which is reported")
    if name != "check":
        add(
            "-o",
            "--output",
            metavar="FILE",
            help=".npz, .csv or .parquet" if name == "sample" else ".csv or .json",
        )
        add("--plot", metavar="FILE", help="draw the result, as .png, .svg or .pdf")
    add = parser.add_argument_group("how to run (no result depends on these)").add_argument
    add("--backend", type=str.lower, choices=BACKENDS, default="auto")
    add("--threads", type=whole, metavar="N", help="by default, one for each core")
    add("--device", type=_device, metavar="N[,N...]|all", help="the GPUs to use")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--phase-bounds", type=str.lower, choices=("set", "interval"), default="set")
    add("--split", type=whole, metavar="L", help="follow all states once at most L remain; 0 for never")
    add("--max-horizon", type=whole, metavar="EVENTS", help="the furthest to go back")
    add("--progress", action=argparse.BooleanOptionalAction, help="by default, shown on a terminal")
    if name not in ("check", "coupling"):
        add("--checkpoint", metavar="FOLDER", help="record progress; repeat the command to resume or extend")
    if name not in ("check", "rare"):
        parser.add_argument("--start", type=whole, default=0, metavar="INDEX", help="of the first sample")
    if name in ("sample", "estimate", "sweep"):
        parser.add_argument(
            "--unfinished",
            type=str.lower,
            choices=("error", "bounds"),
            default="error",
            help="at the horizon limit",
        )
    if name not in ("sample", "check"):
        parser.add_argument(
            "--confidence", type=_share, default=0.95, metavar="LEVEL", help="by default 0.95"
        )
    return parser


def _estimate_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-n", type=whole, help="samples; 10000 if no other aim is given")
    add(
        "--measure",
        action="append",
        metavar="[NAME=]EXPRESSION",
        help="instead of the model's; may be repeated",
    )
    add("--report", action="store_true", help="the standard report on each queue")
    add("--relative-error", type=_share, metavar="SHARE", help="aim for this half-width")
    add("--seconds", type=float, help="aim for this time")
    add("--antithetic", type=whole, default=1, metavar="A", help="samples in each antithetic group")
    add("--window", type=whole, default=0, metavar="EVENTS", help="average forward from each sample")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gpupsi",
        description="Exact samples from the steady state of finite queueing networks.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gpupsi {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    add = _command(commands, "sample", "draw exact samples").add_argument
    add("-n", type=whole, default=10, help="samples; by default 10")
    add("--reward", metavar="EXPRESSION", help="for a chain: stop once this function of 'state' has coupled")

    _estimate_flags(_command(commands, "estimate", "estimate measures, with confidence intervals"))

    sweep = _command(commands, "sweep", "estimate over a grid of parameter values")
    _estimate_flags(sweep)
    sweep.add_argument(
        "--vary",
        type=_pair,
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="A,B,C or FIRST:LAST:STEP",
    )

    add = _command(commands, "rare", "estimate a tiny probability").add_argument
    add("--measure", metavar="EXPRESSION", help="or a measure's name; by default the model's only one")
    add("--level", action="append", metavar="EXPRESSION", help="what to bin by; repeat for a grid")
    add("--relative-error", type=_share, default=0.05, metavar="SHARE", help="by default 0.05")
    add("-n", "--replicates", type=whole, metavar="N", help="independent runs")
    add("--particles", type=whole, metavar="N", help="in each bin")
    add("--steps", type=whole, metavar="EVENTS", help="in each round")
    add("--ramp", type=whole, metavar="ROUNDS", help="before the average begins")
    add("--rounds", type=whole, metavar="ROUNDS", help="in all")

    add = _command(commands, "coupling", "measure coupling times").add_argument
    add("-n", type=whole, default=1000, help="runs; by default 1000")
    add("--measure", metavar="EXPRESSION", help="time this measure, not the whole state")
    add("--direction", type=str.lower, choices=("backward", "forward"), default="backward")
    add("--plot-envelopes", metavar="FILE", help="also draw the first sample's envelopes")

    _command(commands, "check", "explain a model and warn of its faults")
    _command(commands, "info", "show the backends and examples at hand")
    return parser
