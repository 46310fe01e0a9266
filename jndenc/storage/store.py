"""What jndenc asks of a server, and how it tries again when the line fails."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from jndenc.core.addresses import redacted, without_secrets
from jndenc.core.errors import InputError, OutputError

T = TypeVar("T")

# The seconds before each further try.
_PAUSES = (0.1, 0.5, 2.0, 5.0)


class StorageError(InputError, OutputError):
    """A server has refused, or does not answer. A file that is only missing is no such error."""

    @classmethod
    def of(cls, address: str, cause: str) -> "StorageError":
        return cls(f"{without_secrets(address)}: {redacted(cause)}")


class Dropped(Exception):
    """A request has failed in a way that may pass."""


class Facts(NamedTuple):
    """`size` is None if the server does not tell it. `version` changes when the content does."""

    size: int | None
    version: str
    has_ranges: bool = True
    modified_ns: int | None = None


def with_retries(address: str, request: Callable[[], T]) -> T:
    for pause in _PAUSES:
        try:
            return request()
        except Dropped:
            time.sleep(pause)
    try:
        return request()
    except Dropped as error:
        cause = (
            f"no answer in {len(_PAUSES) + 1} tries ({error}); check the address and the network"
        )
        raise StorageError.of(address, cause) from None


class Store(ABC):
    """A kind of server. Every method takes whole addresses, with their secrets."""

    @abstractmethod
    def facts(self, address: str) -> Facts | None:
        """None unless there is a file of this name."""

    @abstractmethod
    def blocks(self, address: str, start: int, stop: int | None) -> Iterator[bytes]:
        """Yield the bytes up to `stop`, or to the end. Raises `Dropped` if the line fails."""

    def sizes_below(self, address: str) -> dict[str, int]:
        """Of the files in a folder and in those below it, by their paths from there."""
        return {}

    def _read_only(self, address: str) -> StorageError:
        return StorageError.of(address, "it can only be read; write to a file, or to s3:// or so")

    def put(self, path: Path, address: str) -> None:
        """The file appears whole or not at all."""
        raise self._read_only(address)

    def move(self, address: str, new_address: str) -> None:
        raise self._read_only(address)

    def remove(self, address: str) -> None:
        """It need not exist."""
        raise self._read_only(address)
