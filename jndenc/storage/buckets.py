"""Read and write files in S3, and wherever else fsspec reaches.

fsspec's `rm`, `mv`, `get` and `put` take a name's brackets and stars for a pattern, so only the
methods for one file are used.
"""

import contextlib
import datetime
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from jndenc.core.addresses import scheme_of, without_secrets
from jndenc.core.errors import UsageError, require_extra
from jndenc.storage.store import Dropped, Facts, StorageError, Store, with_retries

T = TypeVar("T")

_BLOCK_BYTES = 16 << 20
# These show an object only once all of it is there, and have no folders to make.
_OBJECT_STORES = frozenset({"s3", "s3a", "gs", "gcs", "az", "abfs", "abfss"})
# Each kind of store has its own name for what changes with the content. The surest come first.
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "modify", "created")
_TIME_KEYS = ("LastModified", "last_modified", "mtime")


def _file_system(address: str) -> tuple[Any, str]:
    """fsspec's, and the address as a path in it."""
    scheme = scheme_of(address)
    needed = ("fsspec", "s3fs") if scheme in ("s3", "s3a") else ("fsspec",)
    require_extra("cloud", needed, f"{scheme}://")
    import fsspec

    try:
        # A listing that fsspec had kept would not show what other workers have written since.
        return fsspec.core.url_to_fs(address, use_listings_cache=False)
    except ImportError as error:
        raise UsageError(f"{without_secrets(address)}: {error}") from None
    except ValueError:
        if scheme in fsspec.available_protocols():
            raise
        raise UsageError(
            f"{without_secrets(address)}: {scheme}:// is no storage that fsspec knows; "
            "`jndenc ffmpeg` reads live streams"
        ) from None


def _attempt(address: str, action: Callable[[Any, str], T]) -> T:
    """Raises FileNotFoundError, `Dropped`, or an error for the user."""
    try:
        return action(*_file_system(address))
    except (UsageError, StorageError):
        raise
    except FileNotFoundError as error:
        if "bucket does not exist" in str(error):
            raise StorageError.of(address, "there is no such bucket; create it first") from None
        raise
    except PermissionError as error:
        remedy = "check the credentials, and that they may list, read, write and delete there"
        raise StorageError.of(address, f"access is denied ({error}); {remedy}") from None
    except (ConnectionError, TimeoutError) as error:
        raise Dropped(error) from None
    # The stores' libraries share no class of error, and have tried again where that may help.
    except Exception as error:
        remedy = "check the address, the credentials and the network"
        raise StorageError.of(address, f"{error or type(error).__name__}; {remedy}") from None


def _call(address: str, action: Callable[[Any, str], T]) -> T:
    return with_retries(address, lambda: _attempt(address, action))


def _modified_ns(info: dict[str, Any]) -> int | None:
    time = next(filter(None, map(info.get, _TIME_KEYS)), None)
    seconds = time.timestamp() if isinstance(time, datetime.datetime) else time
    return int(seconds * 1e9) if isinstance(seconds, int | float) else None


def _make_folder_for(files: Any, name: str) -> None:
    files.makedirs(name.rpartition("/")[0], exist_ok=True)


def _rename(files: Any, name: str, new_name: str) -> None:
    # Only the generic `mv` expands patterns. A file system that can rename has its own.
    import fsspec

    if type(files).mv is fsspec.AbstractFileSystem.mv:
        files.cp_file(name, new_name)
        files.rm_file(name)
    else:
        files.mv(name, new_name)


class BucketStore(Store):
    def facts(self, address: str) -> Facts | None:
        try:
            info = _call(address, lambda files, name: files.info(name))
        except FileNotFoundError:
            return None
        if info["type"] == "directory":
            return None
        version = next(filter(None, map(info.get, _VERSION_KEYS)), "")
        return Facts(info["size"], str(version), modified_ns=_modified_ns(info))

    def blocks(self, address: str, start: int, stop: int | None) -> Iterator[bytes]:
        def read(first: int, end: int | None) -> bytes:
            return _attempt(address, lambda files, name: files.cat_file(name, start=first, end=end))

        try:
            if stop is None:
                yield read(start, None)
                return
            while start < stop and (block := read(start, min(start + _BLOCK_BYTES, stop))):
                yield block
                start += len(block)
        except FileNotFoundError:
            raise StorageError.of(address, "it was deleted while it was read") from None

    def sizes_below(self, address: str) -> dict[str, int]:
        def find(files: Any, name: str) -> dict[str, int]:
            folder = f"{name.rstrip('/')}/"
            # This asks for one page after another, until the store has no more.
            found = files.find(name, detail=True)
            # Some tools mark a folder by an empty object, whose name ends in a slash.
            inside = (path for path in found if path.startswith(folder) and path[-1] != "/")
            return {path.removeprefix(folder): found[path]["size"] for path in inside}

        try:
            return _call(address, find)
        except FileNotFoundError:
            return {}

    def put(self, path: Path, address: str) -> None:
        def upload(files: Any, name: str) -> None:
            if scheme_of(address) in _OBJECT_STORES:
                files.put_file(str(path), name)
                return
            temporary = f"{name.rpartition('/')[0]}/.jndenc-{secrets.token_hex(6)}"
            _make_folder_for(files, name)
            files.put_file(str(path), temporary)
            _rename(files, temporary, name)

        _call(address, upload)

    def move(self, address: str, new_address: str) -> None:
        def move(files: Any, name: str) -> None:
            _, new_name = _file_system(new_address)
            if scheme_of(address) not in _OBJECT_STORES:
                _make_folder_for(files, new_name)
            _rename(files, name, new_name)

        _call(address, move)

    def remove(self, address: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            _call(address, lambda files, name: files.rm_file(name))
