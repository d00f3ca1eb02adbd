"""An option is declared once, as a field. Its check, its keyword, its docs and its flag all follow from
that."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

from gpupsi import _checks


class Whole(NamedTuple):
    low: int = 1
    high: int = _checks.LARGEST


class Within(NamedTuple):
    low: float
    high: float


class Choice(NamedTuple):
    words: tuple[str, ...]


class Option(NamedTuple):
    default: Any
    kind: str  # its type, as a docstring gives it
    help: str
    rule: Whole | Within | Choice | None

    def checked(self, name: str, value: Any) -> Any:
        if self.rule is None or (value is None and self.default is None):
            return value
        if isinstance(self.rule, Choice):
            return _checks.choice(name, value, *self.rule.words)
        if isinstance(self.rule, Whole):
            return _checks.whole(name, value, *self.rule)
        return _checks.within(name, value, *self.rule)


def option(default: Any, rule: Whole | Within | Choice | str, text: str) -> Any:
    """A field of a `Declared`. A rule that is text names a type, which the option's user checks."""
    if isinstance(rule, Choice):
        kind = "{" + ", ".join(map(repr, rule.words)) + "}"
    elif isinstance(rule, str):
        kind = rule
    else:
        kind = "int" if isinstance(rule, Whole) else "float"
    if default is None:
        kind += ", optional"
    declared = Option(default, kind, text, None if isinstance(rule, str) else rule)
    return field(default=default, metadata={"option": declared})


@dataclass(frozen=True)
class Declared:
    """A group of options, which are checked when it is made."""

    def __post_init__(self) -> None:
        for name, declared in self.options().items():
            object.__setattr__(self, name, declared.checked(name, getattr(self, name)))

    @classmethod
    def options(cls) -> dict[str, Option]:
        return {each.name: each.metadata["option"] for each in fields(cls) if each.metadata}

    @classmethod
    def of(cls, keywords: Mapping[str, Any], **others: Any) -> Self:
        """From those of a call's keywords that belong to this group."""
        return cls(**{name: keywords[name] for name in cls.options() if name in keywords} | others)
