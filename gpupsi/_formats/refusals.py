"""What a foreign file holds that gpupsi cannot represent. It is all named in one message."""

from gpupsi._errors import ModelError


class Unsupported(Exception):
    """One such element."""


class Refusals:
    def __init__(self) -> None:
        self._found: dict[str, None] = {}
        self.harmless: dict[str, None] = {}  # as they stand, but not if mending the others changes that

    def add(self, place: str, what: object) -> None:
        self._found[f"{place}: {what}"] = None

    def check(self) -> None:
        if self._found:
            listed = "".join(f"\n- {each}" for each in self._found)
            others = "".join(f"\n- {each}" for each in self.harmless)
            if others:
                listed += f"\nNor these, which have no effect as they stand:{others}"
            raise ModelError(f"gpupsi cannot represent these. Replace or remove them:{listed}")
