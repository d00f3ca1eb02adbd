"""Which of JMT's models a file holds."""

from pathlib import Path
from typing import Any

from gpupsi._errors import ModelError
from gpupsi._expressions.trees import spelt_out
from gpupsi._formats.jmt import document, jmva, jsim


def sections(text: str, folder: Path) -> Any:
    root = document.parse(text)
    if (sim := root if root.tag == "sim" else root.find("sim")) is not None:
        return spelt_out(jsim.sections(root, sim, folder))
    if root.find("parameters/stations") is not None:
        return spelt_out(jmva.sections(root))
    raise ModelError("this XML holds neither a JSIM model nor a JMVA one. Is it the right file?")
