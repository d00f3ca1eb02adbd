"""`gpupsi info`: what this machine can run."""

import importlib.util
import platform
from argparse import Namespace

from gpupsi import _version
from gpupsi._backends.compiler import ADVICE, cache_folder, find_compiler
from gpupsi._backends.devices import survey
from gpupsi._backends.places import cores
from gpupsi._cli.outputs import as_json
from gpupsi._model.files import examples

_EXTRAS = {
    "plot": "matplotlib",
    "pandas": "pandas",
    "parquet": "pyarrow",
    "dask": "distributed",
    "zig": "ziglang",
}


def info(args: Namespace) -> None:
    compiler, found = find_compiler(), survey()
    gpus = [
        f"GPU {gpu.number}: {gpu.name}, sm_{gpu.capability}, {gpu.memory / 2**30:.0f} GB"
        for gpu in found.gpus
    ]
    facts = {
        "gpupsi": _version.__version__,
        "event stream": _version.STREAM_VERSION,
        "file format": _version.FORMAT_VERSION,
        "python": platform.python_version(),
        "auto": "cuda" if gpus else "cpu" if compiler else "numpy",
        "cuda": "; ".join(gpus) or f"not available: {found.missing}",
        "cpu": f"{compiler.version} ({compiler.command[0]}), {8 * compiler.vector_bytes}-bit vectors"
        if compiler
        else f"not available: {ADVICE}",
        "cores": cores(),
        "cache": str(cache_folder()),
        "extras": [extra for extra, module in _EXTRAS.items() if importlib.util.find_spec(module)],
        "examples": list(examples()),
    }
    lines = (
        f"{key:<14}{(', '.join(value) or 'none') if isinstance(value, list) else value}"
        for key, value in facts.items()
    )
    print(
        as_json({key.replace(" ", "_"): value for key, value in facts.items()})
        if args.json
        else "\n".join(lines)
    )
