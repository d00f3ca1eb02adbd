"""`gpupsi info`: what this machine can run."""

import importlib.util
import platform
import shutil
import textwrap
from argparse import Namespace

from gpupsi import _version
from gpupsi._backends.cpu.kernel_cache import cache_folder
from gpupsi._backends.processors import cores, describe
from gpupsi._cli.benchmark import benchmark
from gpupsi._cli.outputs import as_json
from gpupsi._formats.registry import examples

_EXTRAS = {
    "plot": "matplotlib",
    "pandas": "pandas",
    "parquet": "pyarrow",
    "dask": "distributed",
    "zig": "ziglang",
}


def info(args: Namespace) -> None:
    facts = {
        "gpupsi": _version.__version__,
        "event stream": _version.STREAM_VERSION,
        "file format": _version.FORMAT_VERSION,
        "python": platform.python_version(),
        **describe(),
        "cores": cores(),
        "cache": str(cache_folder()),
        "extras": [extra for extra, module in _EXTRAS.items() if importlib.util.find_spec(module)],
        "examples": list(examples()),
    }
    if args.benchmark:
        del facts["cache"], facts["examples"]  # a path may hold the user's name
        benchmark(facts, args.json)
        return
    if args.json:
        print(as_json({key.replace(" ", "_"): value for key, value in facts.items()}))
        return
    for key, value in facts.items():
        text = (", ".join(value) or "none") if isinstance(value, list) else str(value)
        print(
            textwrap.fill(
                text,
                shutil.get_terminal_size().columns,
                initial_indent=f"{key:<14}",
                subsequent_indent=" " * 14,
            )
        )
