"""The parts that all reports share. Text is escaped here, and HTML is named as such."""

import base64
import dataclasses
import io
import json
from collections.abc import Sequence
from html import escape
from importlib import resources
from typing import Any

from PIL import Image

from jndenc.core.planes import Array
from jndenc.core.wording import for_reader
from jndenc.settings import FORMAT_VERSION

# The score's spots are about so many pixels across.
_SPOT_SIDE = 64
# A longer name may be broken anywhere. A shorter one, such as 1280×720, stays whole.
_LONGEST_WHOLE = 16


def image(rgb: Array, description: str) -> str:
    picture, buffer = Image.fromarray(rgb), io.BytesIO()
    picture.thumbnail((640, 640))
    picture.save(buffer, "PNG")
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def ring(rgb: Array, spot: tuple[int, int], side: int = _SPOT_SIDE) -> str:
    """Around this row and column of a picture. It lies over that, in an element `marked`."""
    height, width = rgb.shape[:2]
    place = f"top:{spot[0] / height:.1%};left:{spot[1] / width:.1%};width:{side / width:.1%}"
    return f'<span class="ring" style="{place}" role="img" aria-label="The worst spot"></span>'


def figure(rgb: Array, caption: str, spot: tuple[int, int] | None = None) -> str:
    """A `spot` is the row and column to mark."""
    picture = image(rgb, caption)
    if spot:
        picture = f'<div class="marked">{picture}{ring(rgb, spot)}</div>'
    return f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>"


def table(rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """The first row is the heading, and the first `labels` columns are names."""

    def cell(row: int, column: int, text: str) -> str:
        tag = "td" if row else "th"
        kind = "name" if column < labels else "loss" if row and text.startswith("+") else "number"
        if column < labels and max(map(len, text.split()), default=0) > _LONGEST_WHOLE:
            kind += " long"
        return f'<{tag} class="{kind}">{escape(text)}</{tag}>'

    lines = ("".join(cell(r, c, text) for c, text in enumerate(row)) for r, row in enumerate(rows))
    return f'<div class="scroll"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def notes(warnings: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(for_reader(warning))}</li>" for warning in warnings)
    return items and f'<ul class="note">{items}</ul>'


def style() -> str:
    return resources.files(__package__).joinpath("page.css").read_text("utf-8")


def document(title: str, verdict: str, body_html: str, result: Any) -> str:
    """The page also holds the `result` record's JSON, in the script element `data`."""
    fields = {"format_version": FORMAT_VERSION, **dataclasses.asdict(result)}
    data = json.dumps(fields, default=str).replace("<", "\\u003c")
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><style>{style()}</style></head><body>
<h1>{escape(title)}</h1>
<p class="verdict">{escape(verdict)}</p>
{body_html}
<script type="application/json" id="data">{data}</script>
</body></html>
"""
