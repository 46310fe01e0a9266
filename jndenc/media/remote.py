"""Give the functions that read and write paths their files from URLs, by way of TMPDIR."""

import contextlib
import functools
import inspect
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import av

from jndenc.core.addresses import is_url
from jndenc.core.errors import InputError, OutputError, UsageError
from jndenc.media import probe
from jndenc.media.files import check_input, check_output
from jndenc.media.own_folder import OwnFolder
from jndenc.storage.locations import Location, local_copy, location
from jndenc.storage.renaming import Renaming
from jndenc.storage.sparse import sparse_copy
from jndenc.storage.url import Url

P = ParamSpec("P")
R = TypeVar("R")

_PLAYLIST_SUFFIXES = (".m3u8", ".m3u", ".mpd")
# ffmpeg finds all that it needs of these in the parts that PyAV has read before it.
_READ_IN_PARTS = ("mov", "matroska", "mpegts", "mxf")
# Within this time ffmpeg has told a video's format, and has passed one frame through any filters.
_OPENING_SECONDS = 2


def _check_source(url: Url) -> None:
    if url.suffix.lower() in _PLAYLIST_SUFFIXES:
        raise InputError(
            f"{url}: a playlist is many files; `jndenc ffmpeg` reads it, as ffmpeg does"
        )
    check_input(url)


@contextlib.contextmanager
def fetched(source: Location) -> Iterator[Path]:
    """All of a source, as a file."""
    if isinstance(source, Url):
        _check_source(source)
    with local_copy(source) as path:
        yield path


def _read_opening(path: Path) -> bool:
    """Return whether the rest may be left unread."""
    with contextlib.suppress(InputError, av.FFmpegError), probe.open_input(path) as container:
        if not container.format.name.startswith(_READ_IN_PARTS):
            return False
        stream = probe.main_video(container, path)
        for number, _ in enumerate(probe.demux(container, stream)):
            if number > _OPENING_SECONDS * min(stream.guessed_rate or 25, 120):
                break
        return True
    return False


@contextlib.contextmanager
def fetched_in_parts(source: Location) -> Iterator[Path]:
    """A video of which only the start is there, and what `probe.open_input` goes on to read."""
    facts = source.facts() if isinstance(source, Url) else None
    if not (isinstance(source, Url) and facts and facts.size and facts.has_ranges):
        with fetched(source) as path:
            yield path
        return
    with sparse_copy(source, facts.size) as copy:
        if not _read_opening(copy.path):
            copy.fetch(0, facts.size)
        yield copy.path


def _upload(path: Path, url: Url, folder: OwnFolder | None, overwrite: bool) -> None:
    """If that fails, the result of a long encode is kept where the error says."""
    try:
        if folder:
            folder.check(url, (), overwrite)
            folder.publish(path, url)
        else:
            check_output(url, (), overwrite)
            url.upload(path)
    except OutputError as error:
        kept = shutil.move(path, tempfile.mkdtemp(prefix="jndenc-unsent-"))
        raise OutputError(f"{error}. The finished output is kept as {kept}") from None


class _Call(contextlib.ExitStack):
    """The temporary files of one call with URLs."""

    def __init__(self) -> None:
        super().__init__()
        self.renaming = Renaming()
        self.sources: list[Url] = []

    def source(self, name: Any) -> Any:
        """What the function gets for a source, or for a list of them."""
        if isinstance(name, list):
            return list(map(self.source, name))
        source = location(name) if is_url(name) else name
        if not isinstance(source, Url):
            return source
        path = self.enter_context(fetched(source))
        self.sources.append(source)
        self.renaming.add(path, source)
        return path

    def output(self, url: Url) -> Path:
        path = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="jndenc-")), url.name)
        self.renaming.add(path, url)
        return path


def _urls_in(value: Any) -> list[str]:
    return list(filter(is_url, value if isinstance(value, list | tuple) else [value]))


def takes_urls(
    *sources: str, output: str = "", folder: OwnFolder | None = None
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Let a function take URLs in these arguments, and refuse them in its other paths.

    The `output` is a file, or else a `folder` of that kind.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)
        by_name: Callable[..., R] = function
        parameters = signature.parameters.values()
        paths = [each.name for each in parameters if "PathLike" in str(each.annotation)]

        def with_urls(given: dict[str, Any]) -> R:
            out = location(given[output]) if is_url(given.get(output)) else given.get(output)
            overwrite = given.get("overwrite", False)
            is_dry = given.get("dry_run", False)
            if isinstance(out, Url):
                inputs = [location(url) for name in sources for url in _urls_in(given.get(name))]
                (folder.check if folder else check_output)(out, inputs, overwrite or is_dry)
            with _Call() as call, call.renaming.in_errors():
                local = {name: call.source(given[name]) for name in sources if name in given}
                if output:
                    local[output] = call.output(out) if isinstance(out, Url) else out
                result = by_name(**given | local)
                if given.get("report"):
                    call.renaming.in_page(Path(given["report"]))
                for entry in folder.pages if folder and not is_dry else ():
                    call.renaming.in_page(Path(local[output], entry))
                if isinstance(out, Url) and not is_dry:
                    _upload(local[output], out, folder, overwrite)
                return call.renaming.in_record(result)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            given = dict(signature.bind(*args, **kwargs).arguments)
            for name in given.keys() & sources:
                is_one = isinstance(given[name], str | bytes | os.PathLike)
                if isinstance(given[name], Iterable) and not is_one:
                    given[name] = list(given[name])
            urls = {name: found for name in paths if (found := _urls_in(given.get(name)))}
            for name in urls.keys() - {*sources, output}:
                raise UsageError(f"{Url(urls[name][0])}: no URL is taken here; name a local path")
            if urls and given.get("keep_times"):
                raise UsageError("`keep_times` is for local files, and not for URLs; leave it out")
            return with_urls(given) if urls else by_name(**given)

        return call

    return decorate
