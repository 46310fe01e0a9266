"""Read a command's options from a TOML file, as the words that a user would have typed."""

import difflib
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jndenc.cli.messages import say
from jndenc.core.errors import UsageError
from jndenc.settings import RATE_CONTROLS

# For each command, typer's description of each option, by its name without dashes.
Commands = Mapping[str, Mapping[str, Any]]

# These commands also read another's table, under their own.
_ALSO_READS = {"plan": "batch", "jpeg": "photo"}
# Flags that say one thing in different ways. One on the command line replaces all in the file.
_RIVALS = ({*RATE_CONTROLS, "satisfied"}, {"keep-original", "min-saving"}, {"psnr", "at-jnd"})
# These take several values as one word, joined by commas.
_JOINED = ("stages", "crfs", "codecs")


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}; check the path after --config") from None
    except UnicodeDecodeError:
        raise UsageError(f"{path}: TOML must be UTF-8; save it as that") from None
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f'{path}: {error}; write TOML, as in codec = "x265"') from None


def _unknown(path: Path, what: str, name: str, known: Iterable[str]) -> UsageError:
    close = difflib.get_close_matches(name, sorted(known), n=1)
    remedy = f"did you mean {close[0]!r}?" if close else "see --help"
    return UsageError(f"{path}: {name!r} is no {what}; {remedy}")


def _named(path: Path, table: Mapping[str, Any], known: set[str], what: str) -> dict[str, Any]:
    """A table's values by their options' names."""
    values = {}
    for key, value in table.items():
        name = key.lower().replace("_", "-").lstrip("-")
        if name not in known:
            raise _unknown(path, what, key, known)
        if name in values:
            raise UsageError(f"{path}: {name} is given twice; keep one")
        values[name] = value
    return values


def _over(lower: Mapping[str, Any], upper: Iterable[str]) -> dict[str, Any]:
    """What is left of `lower` where the options `upper` win."""
    replaced = set(upper)
    for rivals in _RIVALS:
        if replaced & rivals:
            replaced |= rivals
    return {name: value for name, value in lower.items() if name not in replaced}


def _values(path: Path, command: str, commands: Commands) -> dict[str, Any]:
    """Those at the top, then those of the command's table. All tables are checked."""
    document = _read(path)
    tables = {}
    for name in [name for name, value in document.items() if isinstance(value, dict)]:
        if name not in commands:
            raise _unknown(path, "command, so it names no table", name, commands)
        known = set(commands[name]) - {"config"}
        tables[name] = _named(path, document.pop(name), known, f"option of {name}")
    anywhere = {name for options in commands.values() for name in options} - {"config"}
    values = _named(path, document, anywhere, "option")
    for name in (_ALSO_READS.get(command, ""), command):
        table = tables.get(name, {})
        values = _over(values, table) | table
    return values


def _words(path: Path, name: str, value: Any, option: Any) -> list[str]:
    if option.is_flag:
        if not isinstance(value, bool):
            raise UsageError(f"{path}: {name} is a switch; write true or false, without quotes")
        return [f"--{name}"] * value
    items = value if isinstance(value, list) else [value]
    is_plain = all(type(item) in (str, int, float) for item in items)
    takes_list = option.multiple or name in _JOINED
    if not is_plain or (isinstance(value, list) and not takes_list):
        raise UsageError(f"{path}: {name} takes one number or text, not {value!r}")
    if name in _JOINED:
        items = [",".join(map(str, items)) or "none"]
    return [f"--{name}={item}" for item in items]


def profile_words(path: Path, command: str, commands: Commands, typed: Iterable[str]) -> list[str]:
    """The file's options for a `command`, without those that the `typed` words replace."""
    given = [word[2:].partition("=")[0] for word in typed if word.startswith("--")]
    options = commands[command]
    values = _over(_values(path, command, commands), given)
    if idle := [name for name in values if name not in options]:
        note = f"{command} does not take {', '.join(idle)}"
        say(f"{path}: {note}; a table such as [batch] is for one command", "warning")
    usable = (name for name in values if name in options)
    return [word for name in usable for word in _words(path, name, values[name], options[name])]
