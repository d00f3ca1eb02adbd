"""Joins the files of kernels/ and generated headers into one source. kernels/README.md has the contract."""

import re
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
_DIRECTIVE = re.compile(r'^#(?:include "(.+)"|pragma once)\n', re.MULTILINE)


@cache
def _file(name: str) -> str:
    return (KERNELS / name).read_text(encoding="utf-8")


def include(name: str) -> str:
    return f'#include "{name}"\n'


def assemble(text: str, **generated: str) -> str:
    """The text with each #include filled in once, as NVRTC has no headers and caches do not see them.
    The keyword `name` gives the text of generated/name.h."""
    seen: set[str | None] = {None}

    def expand(directive: re.Match[str]) -> str:
        if (name := directive[1]) in seen:
            return ""
        seen.add(name)
        found = generated[Path(name).stem] if name.startswith("generated/") else _file(name)
        return _DIRECTIVE.sub(expand, found)

    return _DIRECTIVE.sub(expand, text)
