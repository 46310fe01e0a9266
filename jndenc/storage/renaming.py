"""Name the URL wherever a result, an error or a page names its temporary copy."""

import contextlib
import copy
import dataclasses
import html
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from jndenc.core.errors import JndencError
from jndenc.storage.url import Url

T = TypeVar("T")


def _in_json(text: str) -> str:
    """As a page's script element has it."""
    return json.dumps(text)[1:-1].replace("<", "\\u003c")


class Renaming:
    def __init__(self) -> None:
        self._names: dict[str, str] = {}

    def add(self, path: Path, url: Url) -> None:
        # The first is how ffmpeg's commands name a file.
        self._names[f"file:{path}"] = str(url)
        self._names[str(path)] = str(url)

    def _text(self, text: str) -> str:
        for old, new in self._names.items():
            text = text.replace(old, new)
        return text

    def _value(self, value: Any) -> Any:
        if isinstance(value, str):
            return self._text(value)
        if isinstance(value, Path):
            text = self._text(str(value))
            return value if text == str(value) else text
        if type(value) in (list, tuple):
            return type(value)(map(self._value, value))
        if isinstance(value, dict):
            return {self._value(key): self._value(item) for key, item in value.items()}
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            value = copy.copy(value)
            for field in dataclasses.fields(value):
                object.__setattr__(value, field.name, self._value(getattr(value, field.name)))
        return value

    def in_record(self, record: T) -> T:
        """A path in it that stands for a URL becomes text."""
        return self._value(record) if self._names else record

    def in_page(self, path: Path) -> None:
        """Rewrite one of our own pages."""
        if not (self._names and path.exists()):
            return
        body, mark, data = path.read_text("utf-8").partition('<script type="application/json"')
        for old, new in self._names.items():
            body = body.replace(html.escape(old), html.escape(new))
            data = data.replace(_in_json(old), _in_json(new))
        path.write_text(body + mark + data, "utf-8", "replace")

    @contextlib.contextmanager
    def in_errors(self) -> Iterator[None]:
        try:
            yield
        except JndencError as error:
            error.args = tuple(map(self._value, error.args))
            raise
