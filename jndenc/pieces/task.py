"""A task and its result: records that go into JSON, so that any process can run the task."""

import importlib
import json
import pickle
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import cloudpickle

from jndenc.core.errors import JndencError, UsageError, describe
from jndenc.core.records import from_json, to_json
from jndenc.media.source import Misplaced
from jndenc.pieces.versions import Unfit, require_fit, versions


class TaskResult:
    """Subclasses are dataclasses."""


class Task(ABC):
    """Subclasses are dataclasses. A task takes one core, and may be run twice without harm."""

    @abstractmethod
    def run(self) -> TaskResult: ...


@dataclass(frozen=True)
class Failure(TaskResult):
    """The result of a task that raised an error. An "unexpected" one is no `JndencError`."""

    message: str
    kind: Literal["error", "misplaced", "unfit", "died", "unexpected"] = "error"

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        if isinstance(error, Misplaced):
            return cls(str(error), "misplaced")
        if isinstance(error, Unfit):
            return cls(str(error), "unfit")
        return cls(describe(error), "error" if isinstance(error, JndencError) else "unexpected")


DIED = Failure("every worker that took it died; check their memory and the file", "died")


def as_message(record: Task | TaskResult, custom: list[object] | None = None) -> str:
    """One line of JSON. `custom` collects the user's own code, which must be sent beside it."""
    name = f"{type(record).__module__}:{type(record).__name__}"
    return json.dumps({"versions": versions(), "record": name, "fields": to_json(record, custom)})


def _record_in(message: str, base: type, custom: Sequence[object] = ()) -> Any:
    parts = json.loads(message)
    module, _, name = parts["record"].partition(":")
    # Whoever wrote the message, only our own records are built from it.
    is_ours = re.fullmatch(r"jndenc(\.[a-z]\w*)+", module)
    kind = getattr(importlib.import_module(module), name, None) if is_ours else None
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise JndencError(f"{parts['record']} is no {base.__name__} of jndenc's")
    return from_json(kind, parts["fields"], custom)


def result_in(message: str) -> TaskResult:
    return _record_in(message, TaskResult)


def run_task(task: Task) -> TaskResult:
    try:
        return task.run()
    except Exception as error:
        return Failure.of(error)


def packed(task: Task) -> tuple[str, bytes]:
    """For another process: the task's message, and a pickle of the user's own code in it."""
    custom: list[object] = []
    message = as_message(task, custom)
    try:
        return message, cloudpickle.dumps(custom)
    except (pickle.PicklingError, TypeError) as error:
        raise UsageError(
            f"your own code cannot be sent to a worker ({error}); build that object inside it"
        ) from error


def run_packed(message: str, custom_code: bytes) -> str:
    """Run a `packed` task, and return the message of its result or its failure."""
    try:
        require_fit(json.loads(message)["versions"])
        task = _record_in(message, Task, pickle.loads(custom_code))
    except Exception as error:
        return as_message(Failure.of(error))
    return as_message(run_task(task))
