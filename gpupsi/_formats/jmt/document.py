"""XML as plain data: no entity is ever expanded, and nothing outside the file is read."""

import math
import re
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._expressions.names import tidy


class _Builder(ElementTree.TreeBuilder):
    depth = 0

    def doctype(self, *_: object) -> None:
        raise ModelError(
            "the file has a DOCTYPE, which JMT never writes and which may hide entities. Remove it."
        )

    def start(self, tag: str, attributes: dict[str, str], /) -> Any:
        self.depth += 1
        if self.depth > _limits.EXPRESSION_DEPTH:
            raise ModelError(
                f"elements are nested over {_limits.EXPRESSION_DEPTH} deep. Is it the right file?"
            )
        return super().start(tag.rpartition("}")[2], attributes)

    def end(self, tag: str, /) -> Any:
        self.depth -= 1
        return super().end(tag.rpartition("}")[2])


def declared_text(data: bytes) -> str | None:
    """JMT declares Latin-1. An editor may since have saved the file as Unicode, and left the declaration."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", data)
    for encoding in ("utf-8", declared[1].decode()) if declared else ():
        try:
            return data.decode(encoding)
        except (UnicodeError, LookupError):
            continue
    return None


def parse(text: str, tool: str = "JMT") -> Element:
    try:
        return ElementTree.fromstring(
            re.sub(r"\A\s*<\?xml[^>]*>", "", text), ElementTree.XMLParser(target=_Builder())
        )
    except (ElementTree.ParseError, UnicodeError) as error:
        raise ModelError(f"this is not valid XML: {error}. Save it from {tool} again.") from None


def attribute(element: Element, key: str) -> str:
    if not (value := tidy(element.get(key, ""))):
        raise ModelError(f"a <{element.tag}> has no {key!r}. Save the file from JMT again.")
    return value


def number(text: str | None, place: str) -> float:
    try:
        value = float(text or "")
    except ValueError:
        value = math.nan
    if not abs(value) < _limits.MAGNITUDE:
        raise ModelError(
            f"{place}: expected a number, but found {(text or '').strip()[:40]!r}. Correct it in JMT."
        )
    return value


def whole(text: str | None, place: str) -> int:
    if (value := number(text, place)) != int(value):
        raise ModelError(f"{place}: expected a whole number, but found {value:g}. Correct it in JMT.")
    return int(value)


def kind(parameter: Element) -> str:
    return parameter.get("classPath", "").rpartition(".")[2]


def parts(parameter: Element | None) -> list[Element]:
    return [] if parameter is None else parameter.findall("subParameter")


def values(parameter: Element | None) -> list[str]:
    return [] if parameter is None else [tidy(each.text or "") for each in parameter.iter("value")]


def by_class(parameter: Element | None, classes: Sequence[str]) -> dict[str, Element]:
    named = [] if parameter is None else [tidy(each.text or "") for each in parameter.findall("refClass")]
    return dict(zip(named or classes, parts(parameter), strict=False))
