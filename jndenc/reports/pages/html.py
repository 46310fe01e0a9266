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


def image(rgb: Array, description: str) -> str:
    picture, buffer = Image.fromarray(rgb), io.BytesIO()
    picture.thumbnail((640, 640))
    picture.save(buffer, "PNG")
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def figure(rgb: Array, caption: str) -> str:
    return f"<figure>{image(rgb, caption)}<figcaption>{escape(caption)}</figcaption></figure>"


def table(rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """The first row is the heading, and the first `labels` columns are names."""

    def cell(row: int, column: int, text: str) -> str:
        tag = "td" if row else "th"
        kind = "name" if column < labels else "loss" if row and text.startswith("+") else "number"
        return f'<{tag} class="{kind}">{escape(text)}</{tag}>'

    lines = ("".join(cell(r, c, text) for c, text in enumerate(row)) for r, row in enumerate(rows))
    return f'<div class="scroll"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def notes(warnings: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(for_reader(warning))}</li>" for warning in warnings)
    return items and f'<ul class="note">{items}</ul>'


def style() -> str:
    return resources.files(__package__).joinpath("page.css").read_text()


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
