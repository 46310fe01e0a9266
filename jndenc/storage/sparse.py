"""A local copy of a remote file that holds only the parts that have been read.

The copy has the file's name and size, and holes for the rest. `open_sparse` fills them as it reads.
So all that takes a path goes on taking one, and ffmpeg itself finds a header that was read before.
"""

import contextlib
import io
import itertools
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from jndenc.core.errors import JndencError, describe
from jndenc.storage.url import Url

_BLOCK_BYTES = 1 << 16
# A request reaches beyond the read by this share of the bytes that lie in one run before it. So
# requests grow while reading goes straight on, and at most that share is fetched in vain.
_READ_AHEAD = 0.2
_MOST_BLOCKS_AHEAD = 256


class SparseCopy:
    """`error` is why a part could not be fetched."""

    def __init__(self, url: Url, path: Path, size: int) -> None:
        self.path = path
        self.size = size
        self.error: JndencError | None = None
        self._url = url
        self._is_there = bytearray(-(-size // _BLOCK_BYTES))
        self._lock = threading.Lock()
        with path.open("wb") as file:
            file.truncate(size)

    def _fetch_blocks(self, first: int, stop: int) -> None:
        with self.path.open("r+b") as file:
            start = file.seek(first * _BLOCK_BYTES)
            self._url.read_into(file, start, min(stop * _BLOCK_BYTES, self.size))
        self._is_there[first:stop] = b"\1" * (stop - first)

    def fetch(self, start: int, stop: int) -> None:
        """Make sure that the copy has these bytes."""
        first = start // _BLOCK_BYTES
        end = -(-stop // _BLOCK_BYTES)
        with self._lock:
            if all(self._is_there[first:end]):
                return
            run = first - 1 - self._is_there.rfind(0, 0, first)
            end += min(int(_READ_AHEAD * run), _MOST_BLOCKS_AHEAD)
            wanted = range(first, min(end, len(self._is_there)))
            for is_there, group in itertools.groupby(wanted, self._is_there.__getitem__):
                blocks = list(group)
                if not is_there:
                    self._fetch_blocks(blocks[0], blocks[-1] + 1)

    def read(self, start: int, size: int) -> bytes:
        """An exception would not pass through FFmpeg, so after an `error` the file seems to end."""
        try:
            if not self.error:
                self.fetch(start, start + size)
                with self.path.open("rb") as file:
                    file.seek(start)
                    return file.read(size)
        except JndencError as error:
            self.error = error
        except OSError as error:
            self.error = JndencError(describe(error))
        return b""


class _Reader(io.RawIOBase):
    """It holds no file open, since PyAV does not close what it is given."""

    def __init__(self, copy: SparseCopy) -> None:
        # FFmpeg tells some formats by their extension.
        self.name = str(copy.path)
        self._copy = copy
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._copy.size}
        self._position = max(origins[whence] + offset, 0)
        return self._position

    def read(self, size: int = -1) -> bytes:
        data = self._copy.read(self._position, self._copy.size if size < 0 else size)
        self._position += len(data)
        return data


_copies: dict[Path, SparseCopy] = {}


def open_sparse(path: Path) -> io.RawIOBase | None:
    """None unless the `path` is that of a sparse copy."""
    return _Reader(_copies[path]) if path in _copies else None


@contextlib.contextmanager
def sparse_copy(url: Url, size: int) -> Iterator[SparseCopy]:
    """If a part could not be fetched, that error replaces whatever came of the block."""
    with tempfile.TemporaryDirectory(prefix="jndenc-") as folder:
        copy = SparseCopy(url, Path(folder, url.name), size)
        _copies[copy.path] = copy
        try:
            yield copy
        except Exception:
            if not copy.error:
                raise
        finally:
            del _copies[copy.path]
        if copy.error:
            raise copy.error
