"""The parts of a report, and their rendering as one HTML file that needs no network."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import eustace
from eustace.runtime.files import write_text

DOTS_PER_INCH = 130
MOST_ROWS = 200
LONGEST_CELL = 300


@dataclass(frozen=True)
class Picture:
    """Two that are not `wide` stand side by side."""

    address: str
    caption: str
    wide: bool

    @classmethod
    def of(cls, figure: Figure, caption: str, *, wide: bool = False) -> "Picture":
        drawn = io.BytesIO()
        figure.savefig(drawn, format="webp", dpi=DOTS_PER_INCH, bbox_inches="tight", pil_kwargs={"quality": 88})
        return cls(_address("webp", drawn.getvalue()), caption, wide)

    @classmethod
    def saved(cls, path: Path, caption: str) -> "Picture | None":
        """A PNG file that the run drew, if it is still there."""
        return cls(_address("png", path.read_bytes()), caption, True) if path.is_file() else None


@dataclass(frozen=True)
class Table:
    """A `folded` table opens with a click."""

    caption: str
    columns: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    rows_left_out: int
    folded: bool

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str, *, most: int = MOST_ROWS, folded: bool = False) -> "Table | None":
        rows = [[shown(cell) for cell in row] for row in frame.head(most).itertuples(index=False)]
        numeric = [kind.kind in "iuf" for kind in frame.dtypes]
        return cls(caption, list(map(str, frame)), numeric, rows, len(frame) - len(rows), folded) if rows else None

    @classmethod
    def facts(cls, facts: Mapping[str, Any], caption: str = "", *, folded: bool = False) -> "Table":
        """Names and values. Those of nested tables are joined by dots."""
        rows = [[name, "not set" if value is None else shown(value)] for name, value in _flat(facts)]
        return cls(caption, [], [False, False], rows, 0, folded)


Block = Picture | Table | str | None


@dataclass(frozen=True)
class Page:
    """`sections` go by their headings. A block is a picture, a table or a paragraph, and None is skipped."""

    title: str
    subject: str
    warnings: Sequence[str]
    sections: Mapping[str, Sequence[Block]]

    def write(self, path: Path) -> None:
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__, "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        sections = {title: list(filter(None, blocks)) for title, blocks in self.sections.items() if any(blocks)}
        html = templates.get_template("page.html").render(page=self, sections=sections, version=eustace.__version__)
        # A file's name may hold bytes that are no text.
        write_text(path, html.encode(errors="replace").decode())


def shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        text = ", ".join(map(shown, value))
    elif pd.isna(value):
        text = ""
    elif isinstance(value, bool | np.bool_):
        text = "yes" if value else "no"
    elif isinstance(value, int | np.integer):
        # Years take no separator.
        text = f"{value:,}" if abs(int(value)) >= 10_000 else str(value)
    elif isinstance(value, float | np.floating):
        text = shown(round(value)) if 1e5 <= abs(float(value)) < 1e15 else f"{value:.5g}"
    else:
        text = str(value)
    return text if len(text) <= LONGEST_CELL else f"{text[:LONGEST_CELL]}… ({len(text):,} characters)"


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterable[tuple[str, Any]]:
    for name, value in table.items():
        yield from _flat(value, f"{prefix}{name}.") if isinstance(value, Mapping) else [(prefix + name, value)]


def _address(kind: str, image: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"
