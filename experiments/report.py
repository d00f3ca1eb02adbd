"""Where an experiment puts its tables and plots, and how long it may take."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from gpupsi import Estimate
from gpupsi._results import plots

Size = TypeVar("Size")
DOCS = Path(__file__).parent.parent / "docs"


@dataclass(frozen=True)
class Report:
    folder: Path
    quick: bool = False
    publish: bool = False  # also replace the docs' tables and plots

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def table(self, name: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = [list(columns), ["---"] * len(columns), *([cell(value) for value in row] for row in rows)]
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        print(f"\n{name}\n{text}", end="", flush=True)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        for page in DOCS.glob("*.md") if self.publish else ():
            old = page.read_text(encoding="utf-8")
            new = re.sub(rf"(<!-- table: {name} -->\n)(\|.*\n)*", lambda found: found[1] + text, old)
            page.write_text(new, encoding="utf-8")

    def figure(self, name: str, figure: Any) -> None:
        from matplotlib import pyplot

        figure.savefig((DOCS / "plots" if self.publish else self.folder) / f"{name}.png", dpi=100)
        pyplot.close(figure)


def panels(*titles: str) -> tuple[Any, list[Any]]:
    return plots.panels(titles, columns=3, size=(4.4, 3.2) if len(titles) > 1 else (3.8, 2.3))


def cell(value: Any) -> str:
    """Three digits, which is more than a time on a shared machine deserves."""
    if isinstance(value, Estimate):
        return f"{_digits(value.value, 4)} ± {_digits((value.high - value.low) / 2, 2)}"
    if isinstance(value, float):
        return _digits(value, 3)
    return f"{value:,}" if isinstance(value, int) else str(value)


def _digits(value: float, digits: int) -> str:
    text = f"{value:.{digits}g}"
    return f"{float(text):,.0f}" if 10**digits <= abs(float(text)) < 1e10 else text
