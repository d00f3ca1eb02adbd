"""The entry point: every failure that a user can mend ends as one message."""

import contextlib
import gc
import io
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from typing import Any

from gpupsi._backends.processors import look_ahead
from gpupsi._cli import commands
from gpupsi._cli.arguments import UsageError, build_parser
from gpupsi._cli.outputs import check_distinct
from gpupsi._errors import GpupsiError
from gpupsi._results import special
from gpupsi._runs import progress

_COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "sample": lambda args: import_module("gpupsi._cli.sample").sample(args),
    "estimate": commands.estimate,
    "sweep": commands.sweep,
    "solve": commands.solve,
    "transient": commands.transient,
    "passage": commands.passage,
    "staff": commands.staff,
    "rare": commands.rare,
    "coupling": commands.coupling,
    "convert": commands.convert,
    "check": lambda args: import_module("gpupsi._cli.check").check(args),
    "info": lambda args: import_module("gpupsi._cli.info").info(args),
}


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show is no failure.
        sys.stdout.reconfigure(errors="backslashreplace")
    args = Namespace()
    try:
        parser = build_parser()
        parser.parse_args(arguments, args)
        if args.command is None:
            parser.print_help()
            return 0
        check_distinct(
            *(
                getattr(args, name, None)
                for name in ("model", "properties", "output", "plot", "plot_envelopes", "checkpoint")
            )
        )
        if arguments is None:
            _hasten(args)
        with _client(getattr(args, "scheduler", None)) as args.client:
            _COMMANDS[args.command](args)
        sys.stdout.flush()
    except GpupsiError as error:
        return _fail(str(error), 2 if isinstance(error, UsageError) else 1)
    except MemoryError:
        return _fail("out of memory. Ask for fewer samples, or stream them to .parquet or .csv.")
    except KeyboardInterrupt:
        progress.close_all()
        kept = " Repeat the command to resume." if getattr(args, "checkpoint", None) else ""
        print(f"gpupsi: interrupted.{kept}", file=sys.stderr, flush=True)
        os._exit(130)  # files are closed by now; a compiler or a solver may still be running
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python fails again on its way out
        return 141 if isinstance(error, BrokenPipeError) else _fail(f"{error}.")
    return 0


def _hasten(args: Namespace) -> None:
    """For a process that is the command's own, and may be short."""
    gc.freeze()  # or the modules are searched for cycles, now and then and at the end
    may_be_exact = args.command in ("estimate", "sweep") and args.n is None and args.backend == "auto"
    if hasattr(args, "backend") and not may_be_exact:
        look_ahead(args.backend)
    if args.command in ("estimate", "sweep"):
        special.load_bare()


def _fail(message: str, code: int = 1) -> int:
    print(f"gpupsi: error: {message}", file=sys.stderr)
    return code


@contextlib.contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    from gpupsi._runs.cluster import connect

    with connect(address) as client:
        yield client
