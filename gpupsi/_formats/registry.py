"""Which reader a file gets."""

import importlib
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gpupsi import _limits
from gpupsi import _text as text
from gpupsi._declared import Declared, option
from gpupsi._errors import ModelError, suggestion
from gpupsi._formats import native
from gpupsi._model.chain import Chain
from gpupsi._model.model import Model, override, plain
from gpupsi._types import PathLike


@dataclass(frozen=True)
class Reading(Declared):
    transpose: bool = option(False, "bool", "Read a matrix by columns.")
    generator: bool = option(False, "bool", "A matrix holds rates, and may leave out its diagonal.")
    fit: bool = option(False, "bool", "No longer needed: a law that is not Markovian is always fitted.")
    properties: PathLike | None = option(
        None, "str or path", "For a PRISM model, a file whose properties become measures."
    )


class Source(NamedTuple):
    path: Path
    suffix: str  # but for .gz
    data: bytes
    parameters: Mapping[str, Any]
    reading: Reading

    def text(self) -> str:
        return text.as_text(self.data, self.path)


class Format(NamedTuple):
    what: str
    read: Callable[[Source], Model | Chain]
    options: tuple[str, ...]
    limit: int = _limits.MODEL_BYTES


def _matrix(module: str, reader: str, is_binary: bool = False) -> Format:
    def chain(source: Source) -> Chain:
        read = getattr(importlib.import_module(f"gpupsi._formats.matrix.{module}"), reader)
        matrix = read(source.data if is_binary else source.text())
        return Chain(matrix, transpose=source.reading.transpose, generator=source.reading.generator)

    return Format("a matrix", chain, ("transpose", "generator"), _limits.MATRIX_BYTES)


def _jmt(source: Source) -> Model:
    from gpupsi._formats.jmt import document, files

    data = files.sections(
        text.cleaned(document.declared_text(source.data) or source.text()), source.path.parent
    )
    return Model(**override(data, source.parameters))


def _pnml(source: Source) -> Model:
    from gpupsi._formats import pnml
    from gpupsi._formats.jmt import document

    return Model(**pnml.sections(text.cleaned(document.declared_text(source.data) or source.text())))


def _prism(source: Source) -> Model:
    from gpupsi._formats.prism import program, translation

    found, properties = program.read_program(source.text()), source.reading.properties
    if properties is not None:
        if not isinstance(properties, str | os.PathLike):
            raise ModelError(
                f"properties takes a path, not a {type(properties).__name__}. Write them to a file."
            )
        try:
            asked = text.read_text(Path(properties), _limits.PRISM_BYTES)
        except ModelError as error:
            raise ModelError(f"{properties}: {error}") from None
        program.read_properties(asked, str(properties), found)
    return Model(**translation.sections(found, plain(source.parameters, "parameters")))


_JMT = Format("a JMT model", _jmt, ("parameters", "fit"), _limits.JMT_BYTES)
_PNML = Format("a Petri net", _pnml, (), _limits.JMT_BYTES)
_PRISM = Format("a PRISM model", _prism, ("parameters", "properties"), _limits.PRISM_BYTES)
_NATIVE = Format(
    "a network",
    lambda file: native.read_native(file.text(), file.suffix, file.parameters, file.path.parent),
    ("parameters",),
)
_TABLE = _matrix("tables", "read_table")
_MARKET = _matrix("coordinates", "read_matrix_market")
FORMATS = {
    ".toml": _NATIVE,
    ".json": _NATIVE,
    **dict.fromkeys((".jsimg", ".jsimw", ".jsim", ".jmva"), _JMT),
    **dict.fromkeys((".sm", ".prism"), _PRISM),
    ".pnml": _PNML,
    ".csv": _TABLE,
    ".tsv": _TABLE,
    ".mtx": _MARKET,
    ".mm": _MARKET,
    ".marca": _matrix("coordinates", "read_marca"),
    ".tra": _matrix("transitions", "read_transitions"),
    ".npy": _matrix("arrays", "read_npy", is_binary=True),
    ".npz": _matrix("arrays", "read_npz", is_binary=True),
}


# Other tools' files, with the nearest thing that is read.
_FOREIGN = {
    **dict.fromkeys((".xlsx", ".xls", ".ods", ".numbers"), "Save the sheet with the matrix as .csv."),
    **dict.fromkeys((".yaml", ".yml", ".ini"), "Write the same keys as .toml or .json."),
    **dict.fromkeys((".mat", ".rds", ".rdata", ".h5", ".pkl", ".pickle"), "Save the matrix as .csv or .mtx."),
    **dict.fromkeys((".csl", ".props", ".pctl"), "Give the PRISM model, and this file with --properties."),
    **dict.fromkeys((".jani", ".pepa", ".sbml"), "Convert it to a PRISM model, as .sm."),
    **dict.fromkeys(
        (".pnpro", ".net"), "Write its places as queues and its transitions as [[events]], in .toml."
    ),
    **dict.fromkeys(
        (".py", ".ipynb", ".m", ".r"), "It runs no code: write the model as .toml, or use gpupsi.Model."
    ),
    ".parquet": "If it holds samples, open it with read_samples. Save a matrix as .csv.",
}


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted((Path(__file__).parents[1] / "examples").glob("*.toml"))}


def read(path: Path, parameters: Mapping[str, Any], reading: Reading) -> Model | Chain:
    file = _locate(path)
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    found = FORMATS.get(suffix)
    data = text.read_bytes(file, (found or _TABLE).limit)
    found = found or _by_content(data)
    if len(data) > found.limit:
        raise text.too_large(found.limit)
    for name, value in {"parameters": parameters, **vars(reading)}.items():
        if value is not None and value is not False and value != {} and name not in found.options:
            problem = "has no parameters to set" if name == "parameters" else f"does not take {name}"
            raise ModelError(f"{found.what} {problem}. Leave that out.")
    try:
        return found.read(Source(file, suffix, data, parameters, reading))
    except ModelError as error:
        if suffix in _FOREIGN:
            raise ModelError(f"gpupsi does not read {suffix} files. {_FOREIGN[suffix]}") from None
        if suffix not in (*FORMATS, "", ".txt", ".dat", ".xml"):
            raise ModelError(
                f"{error} It was read as {found.what}, since {suffix} is unknown. "
                f"{suggestion(suffix, FORMATS)}"
            ) from None
        raise


def _by_content(data: bytes) -> Format:
    """Of .txt, .dat and the like. Dropping zero bytes makes UTF-16 plain enough to tell."""
    head = data[: 2**20].replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")
    if head.lstrip().lower().startswith("%%matrixmarket"):
        return _MARKET
    if re.search(r"<pnml\b", head[:4096]):
        return _PNML
    if re.match(r"\s*<(\?xml|archive|sim|model)\b", head):
        return _JMT
    if re.search(r"^\s*module\s+\w+[\s\S]*\bendmodule\b", head[: 2**16], re.MULTILINE):
        return _PRISM
    return _NATIVE if native.looks_native(head) or not any(map(str.isdigit, head)) else _TABLE


def _locate(path: Path) -> Path:
    if os.path.exists(path) and not (os.path.isdir(path) and str(path) in examples()):
        return path
    if str(path) in examples():
        return examples()[str(path)]
    nearby = [file.name for suffix in (*FORMATS, ".txt") for file in path.parent.glob(f"*{suffix}")]
    raise ModelError(f"there is no such file or example. {suggestion(path.name, [*nearby, *examples()])}")
