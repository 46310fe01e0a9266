"""Record a release's public interface for tests/test_compatibility.py.

    python scripts/record_release.py > tests/data/release-VERSION.json

Run it with the Python that has that release installed.
"""

import dataclasses
import inspect
import json
import pickle
import types
import typing
from pathlib import Path

import typer

import jndenc
from jndenc import Encoder, Jpeg, Processing
from jndenc.cli.commands import app
from jndenc.farm import state
from jndenc.farm.items import Item, VideoSettings

EXAMPLES = {bool: True, int: 2, float: 0.5, str: "text", Path: Path("a.mp4"), typing.Any: 1}


def spelled(parameter):
    """With a star if it is keyword-only, and with its default if that is plain."""
    name = f"*{parameter.name}" if parameter.kind is parameter.KEYWORD_ONLY else parameter.name
    if parameter.default is parameter.empty:
        return name
    plain = isinstance(parameter.default, str | int | float | None)
    return f"{name}={parameter.default!r}" if plain else f"{name}=…"


def parameters(name):
    if name.endswith("Error"):
        return []
    return list(map(spelled, inspect.signature(getattr(jndenc, name)).parameters.values()))


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: [flag for p in command.params for flag in p.opts if flag.startswith("-")]
        for name, command in commands.items()
    }


def fingerprints():
    settings = {
        "default": VideoSettings(Encoder(), Processing()),
        "tuned": VideoSettings(
            Encoder(codec="x265", crf=20.0), Processing(stages="temporal", effort="max")
        ),
        "photo": Jpeg(level=2),
        "filtered": VideoSettings(Encoder(vf="hflip"), Processing()),
        "target": VideoSettings(Encoder(target="jnd=0.5:display=tv"), Processing()),
    }
    return {k: state.fingerprint(Item("/absent/in.mp4", "in.mp4", v)) for k, v in settings.items()}


def example(kind):
    """A value of this type, in which every record and collection is filled."""
    if dataclasses.is_dataclass(kind):
        return kind(**{name: example(hint) for name, hint in typing.get_type_hints(kind).items()})
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return example(arguments[0])
    if origin is tuple:
        return tuple(example(part) for part in arguments if part is not ...)
    if origin is dict:
        return {example(arguments[0]): example(arguments[1])}
    return EXAMPLES[kind]


def records():
    """One of each kind of result, of settings and of catalogue entries."""
    results = [name for name in jndenc.__all__ if name.endswith(("Result", "Comparison", "Shot"))]
    return [
        *(example(getattr(jndenc, name)) for name in results),
        *(jndenc.Batch(), Encoder(target="jnd"), Jpeg(), Processing(), jndenc.Training()),
        *(jndenc.Ladder(), jndenc.Stage("mine", filter=abs), jndenc.Target(score=max, at_least=1)),
        jndenc.list_models()["klt"],
    ]


def fields(record):
    """As in the record's JSON."""
    return json.loads(json.dumps(dataclasses.asdict(record), default=str))


def release():
    return {
        "parameters": {name: parameters(name) for name in jndenc.__all__},
        "modules": {name: getattr(jndenc, name).__module__ for name in jndenc.__all__},
        "flags": flags(),
        "fingerprints": fingerprints(),
        "pickles": {
            type(record).__name__: [pickle.dumps(record, 0).decode("latin-1"), fields(record)]
            for record in records()
        },
    }


if __name__ == "__main__":
    # One line for each name keeps the file short and readable.
    sections = []
    for title, entries in release().items():
        lines = (f'    "{k}": {json.dumps(v, ensure_ascii=False)}' for k, v in entries.items())
        sections.append(f'  "{title}": {{\n' + ",\n".join(lines) + "\n  }")
    print("{\n" + ",\n".join(sections) + "\n}")
