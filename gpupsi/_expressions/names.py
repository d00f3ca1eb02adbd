"""The names that an expression may use, and how they are matched."""

import copy
import unicodedata
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Self

from gpupsi._expressions.code import Code, Instruction, Op


def tidy(name: str) -> str:
    """One spelling for names that look the same, whichever system saved them."""
    return unicodedata.normalize("NFC", name).strip()


class Names:
    """Parameters stand for numbers, and variables for the components of a state, in their order."""

    noun, member_noun = "parameter", "part"  # for errors
    members: tuple[str, ...] = ()  # that may follow a variable and a dot

    calls: Mapping[str, int] = MappingProxyType({})  # further functions, with their numbers of operands

    def __init__(self, parameters: Mapping[str, float], variables: Iterable[str] = ()) -> None:
        self.parameters = parameters
        self.names = {name: Instruction(Op.NUMBER, value) for name, value in parameters.items()}
        self.names |= {name: Instruction(Op.COMPONENT, index) for index, name in enumerate(variables)}
        self.hints = tuple(self.names)
        self.formulas: dict[str, Code] = {}
        self._folded: dict[str, list[str]] = {}
        for name in self.names:
            self._folded.setdefault(name.casefold(), []).append(name)
        self.spaced = sorted((name for name in self.names if " " in name), key=len, reverse=True)

    def with_hints(self, hints: Iterable[str]) -> Self:
        """A copy that also suggests these, where a name is unknown."""
        names = copy.copy(self)
        names.hints = (*self.hints, *hints)
        return names

    def spelling(self, name: str) -> str | None:
        """The name as it was declared. Letter case matters only where it tells two names apart."""
        if name in self.names:
            return name
        alike = self._folded.get(name.casefold(), [])
        return alike[0] if len(alike) == 1 else None

    def member(self, component: int, name: str) -> int | None:
        """The component that `variable.name` stands for, if any."""
        return None

    def called(self, name: str, operands: list[Code]) -> Code | str:
        """What one of the `calls` stands for, or why it cannot."""
        raise NotImplementedError
