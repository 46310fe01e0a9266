"""Turn files, folders and manifests into a list of inputs, outputs and settings."""

import contextlib
import functools
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from jndenc.core.addresses import is_url
from jndenc.core.declaration import settings_of
from jndenc.core.errors import EncoderError, InputError, UsageError
from jndenc.core.geometry import AS_TAGGED, Geometry
from jndenc.core.sizes import parse_size
from jndenc.core.viewing import Viewing
from jndenc.encoders import find_encoder
from jndenc.encoders.options import check_audio, parse_bitrate
from jndenc.engine.plan import plan_encode
from jndenc.farm import manifest
from jndenc.farm.exclusion import Exclusion
from jndenc.ffmpeg.graph_text import check_syntax
from jndenc.ladder.codecs import split_codecs
from jndenc.ladder.names import MASTER
from jndenc.media import folders
from jndenc.media.files import check_input
from jndenc.media.formats import VideoFormat
from jndenc.models import load_model
from jndenc.output.containers import can_hold
from jndenc.photo import photos
from jndenc.photo.codecs import CODECS, codec_for
from jndenc.photo.compress import companion_name
from jndenc.rc.target import ParsedTarget, for_photos, inheriting
from jndenc.settings import RATE_CONTROLS, Batch, Encoder, Jpeg, Ladder, Processing
from jndenc.storage.locations import Location, absolute, local_copy, location, tree_path
from jndenc.storage.renaming import Renaming
from jndenc.storage.url import Url

VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".ts", ".m2ts", ".mts", ".mpg", ".mpeg"}
    | {".flv", ".wmv", ".3gp", ".ogv", ".mxf", ".vob", ".y4m", ".ivf", ".nut", ".gif", ".dv"}
    | {".mod", ".tod", ".m2v", ".m2t", ".mpe", ".asf", ".f4v", ".3g2", ".qt", ".divx", ".rmvb"}
)
MEDIA_SUFFIXES = VIDEO_SUFFIXES | photos.SUFFIXES
REPORT = "report.jsonl"
PAGE = "report.html"
# The settings of a photo that has no quality of its own.
_PREDICTED = Jpeg.level, Jpeg.bias, Jpeg.regional


class VideoSettings(NamedTuple):
    encoder: Encoder
    processing: Processing


@dataclass(frozen=True, slots=True)
class Item:
    """`source` is absolute. `name` is the output's path within the output folder.

    `original_name` is where the source goes if it is kept. Paths are text, which takes a fraction
    of the memory. With a `ladder`, the name is that of its master playlist. Without `settings`, the
    file is only copied. `follows_video` says that a photo has its target from the videos'.

    In an archive, the original is kept if an encode would lose content, and with `keeps_for_size`
    also if it would save too little. Elsewhere, a photo's is then copied to `companion_name`.

    A `source` that is a URL has no password and no query. If it came with one, all of it is in
    `signed_source`, which is never stored or shown.
    """

    source: str
    name: str
    settings: VideoSettings | Jpeg | None
    original_name: str = ""
    ladder: Ladder | None = None
    follows_video: bool = False
    is_archived: bool = False
    keeps_for_size: bool = False
    companion_name: str = ""
    signed_source: str = field(default="", repr=False)

    @property
    def location(self) -> Location:
        return location(self.signed_source or self.source)

    @property
    def is_photo(self) -> bool:
        return isinstance(self.settings, Jpeg)

    @property
    def is_stripped(self) -> bool:
        return isinstance(self.settings, Jpeg) and self.settings.strip

    @property
    def names(self) -> list[str]:
        """Of all the files that it may write."""
        return list(
            dict.fromkeys(filter(None, (self.name, self.original_name, self.companion_name)))
        )

    @property
    def may_keep(self) -> bool:
        """Whether the source has a name to be copied to."""
        has_same_suffix = os.path.splitext(self.name)[1] == os.path.splitext(self.source)[1]
        return bool(self.original_name) or has_same_suffix

    def allows(self, count: int) -> bool:
        """Whether an output may have so many bytes. This holds for a kept original too."""
        size = self.settings.encoder.size if isinstance(self.settings, VideoSettings) else None
        return size is None or count <= parse_size(size)

    @property
    def video_settings(self) -> VideoSettings:
        assert isinstance(self.settings, VideoSettings)
        return self.settings

    @property
    def graph(self) -> str | None:
        return self.settings.encoder.vf if isinstance(self.settings, VideoSettings) else None

    @property
    def geometry(self) -> Geometry:
        is_video = isinstance(self.settings, VideoSettings)
        return self.video_settings.processing.geometry if is_video else AS_TAGGED

    @property
    def target(self) -> ParsedTarget | None:
        if isinstance(self.settings, VideoSettings):
            return self.settings.encoder.parsed_target
        return self.settings.parsed_target if self.settings else None

    @property
    def viewing(self) -> Viewing:
        """How the file is taken to be watched, when it is scored."""
        target = self.target
        return target.viewing if target else Viewing()


@functools.cache
def _try_encoder(codec: str, preset: str | None, params: str, pix_fmt: str | None) -> None:
    video = VideoFormat(352, 288, "yuv420p", Fraction(1, 25), Fraction(25))
    # A hardware encoder may run only on the workers.
    with contextlib.suppress(EncoderError):
        plan_encode(video, Encoder(codec=codec, preset=preset, params=params, pix_fmt=pix_fmt))


def _checked(settings: VideoSettings | Jpeg, is_ladder: bool) -> VideoSettings | Jpeg:
    """Raise now what every file with these settings would."""
    if isinstance(settings, Jpeg):
        photos.colour(settings.background)
        CODECS[settings.format].check(settings)
        return settings
    encoder = settings.encoder
    bitrate = None if encoder.bitrate is None else parse_bitrate(encoder.bitrate)
    for each in split_codecs(encoder) if is_ladder else [encoder]:
        _try_encoder(each.codec, each.preset, each.params, each.pix_fmt)
        codec = find_encoder(each.codec).for_target(each.parsed_target)
        codec.options_for(None, each.crf, bitrate, "")
    check_audio(encoder.audio)
    if encoder.vf:
        check_syntax(encoder.vf)
    load_model(settings.processing.model)
    return settings


def _take_cells(record: Any, cells: dict[str, Any]) -> Any:
    """A copy of the record with the values in its columns, which are removed from `cells`."""
    changes = {}
    for setting in settings_of(type(record), in_batch=True):
        if setting.name not in cells:
            continue
        value = cells.pop(setting.name)
        if setting.inherit:
            value = setting.inherit(value, getattr(record, setting.field))
        changes[setting.field] = value
    if isinstance(record, Encoder) and changes.keys() & RATE_CONTROLS:
        # A row's rate control replaces the command's, of whichever kind that is.
        changes = dict.fromkeys(RATE_CONTROLS) | changes
    return replace(record, **changes)


def _overridden(base: VideoSettings | Jpeg, cells: dict[str, Any]) -> VideoSettings | Jpeg:
    if isinstance(base, Jpeg):
        return _take_cells(base, cells)
    return VideoSettings(_take_cells(base.encoder, cells), _take_cells(base.processing, cells))


def _row_source(folder: Location, text: str) -> Location:
    if is_url(text):
        return location(text)
    if isinstance(folder, Url):
        return folder / text.replace("\\", "/").removeprefix("./")
    path = folder / text
    # A manifest may have been written on Windows.
    return path if "\\" not in text or os.path.exists(path) else folder / text.replace("\\", "/")


def _manifest_rows(source: Location) -> Iterator[tuple[str, dict[str, Any]]]:
    check_input(source)
    renaming = Renaming()
    with local_copy(source) as path, renaming.in_errors():
        if isinstance(source, Url):
            renaming.add(path, source)
        for place, cells in manifest.read_manifest(path):
            yield renaming.in_record(place), cells


def _is_folder(source: Location) -> bool:
    """A web server lists no folders. In a store, only a request tells one from a file."""
    if isinstance(source, Path):
        return source.is_dir()
    known_suffixes = MEDIA_SUFFIXES | {*manifest.SUFFIXES}
    is_named_as_file = source.suffix.lower() in known_suffixes and source.address[-1] != "/"
    return not (source.is_web or is_named_as_file or source.is_file())


def _common_folder(folders: Iterable[str]) -> str:
    try:
        return os.path.commonpath(list(folders))
    except ValueError:
        raise UsageError("the sources lie on different drives; run a batch for each") from None


def _in_tree(where: Location) -> str:
    return tree_path(str(absolute(where)))


def _row_output(text: str, is_folder: bool) -> str:
    path = Path(text.replace("\\", "/"))
    is_hidden_or_above = any(part.startswith(".") for part in path.parts)
    if path.is_absolute() or is_hidden_or_above or not (path.suffix or is_folder):
        raise UsageError(f"the output {text!r} must be a file's name within `out`, and not hidden")
    return str(path)


def _check_told_apart(items: Sequence[Item]) -> None:
    """A source is known by its URL without the query, since a signature changes from run to run."""
    addresses: dict[str, str] = {}
    for item in filter(lambda item: is_url(item.source), items):
        if addresses.setdefault(item.source, item.signed_source) != item.signed_source:
            raise UsageError(
                f"{item.source}: it is given with different queries, by which a batch does not "
                "tell files apart; name it once, or encode each with `jndenc encode`"
            )


class _Resolved(NamedTuple):
    """The settings that a manifest's cells come to, and the columns that had no effect."""

    settings: VideoSettings | Jpeg
    unused_columns: list[str]
    follows_video: bool


class Listing:
    """`items` is what the sources come to; `passed_over` tells of the files that are no media.

    `root` is the folder that holds all inputs, as a `tree_path`.
    `excluded` are the sources that `batch` leaves out.
    `inputs` are all the files that it has met, manifests too.
    """

    def __init__(
        self,
        sources: Sequence[Location],
        out: Location,
        video: VideoSettings,
        photo: Jpeg,
        ladder: Ladder | None = None,
        batch: Batch = Batch(),
    ) -> None:
        self._batch = batch
        self._ladder = ladder
        self._out = out
        self._video = video
        self._photo = photo
        self._known: dict[tuple[Any, ...], _Resolved] = {}
        self._roots: set[str] = set()
        self._passed: list[Location] = []
        self._notes: dict[str, None] = {}
        # The same file with the same settings is one item, however often it is named.
        listed = [item for source in sources for item in self._expand(source)]
        _check_told_apart(listed)
        self.items = list({(i.source, i.name, id(i.settings)): i for i in listed}.values())
        if not self.items:
            raise InputError(f"{sources[0]}: it holds no videos or photos; check the path")
        photo_count = sum(item.is_photo for item in self.items)
        if not photo_count and photo != Jpeg():
            self._notes["the photo settings have no effect: there are no photos"] = None
        # A target that photos follow has had its effect.
        followed = any(item.follows_video for item in self.items)
        encoder = replace(video.encoder, target=None) if followed else video.encoder
        has_video_settings = ladder or encoder != Encoder() or video.processing != Processing()
        if photo_count == len(self.items) and has_video_settings:
            self._notes["the video settings have no effect: there are no videos"] = None
        self.passed_over = folders.passed_over(self._passed, "videos or photos")
        self.root = _common_folder(
            self._roots or {os.path.dirname(tree_path(item.source)) for item in self.items}
        )
        exclusion = Exclusion(batch.exclude, self.root)
        self.excluded = {
            item.source for item in self.items if exclusion.covers(tree_path(item.source))
        }
        if not batch.copy_others and all(item.source in self.excluded for item in self.items):
            raise UsageError("`exclude` leaves no video or photo; narrow it")
        if self.excluded:
            self.passed_over.append(f"left out {len(self.excluded)} files that `exclude` matches")
        self.warnings = [*self._notes, *exclusion.warnings]
        others = (str(absolute(path)) for path in (*sources, *self._passed))
        self.inputs = folders.Inputs([*(item.source for item in self.items), *others])

    def _item(self, path: Location, name: str = "", **cells: Any) -> Item:
        is_photo = photos.is_photo(Path(path.name))
        key = (is_photo, *cells.items())
        if key not in self._known:
            settings = _overridden(self._photo if is_photo else self._video, cells)
            followed = self._following(settings, cells) if isinstance(settings, Jpeg) else settings
            checked = _checked(followed, bool(self._ladder))
            self._known[key] = _Resolved(checked, list(cells), followed is not settings)
        settings, unused, follows = self._known[key]
        for column in unused:
            kind = "photos" if is_photo else "videos"
            self._notes[f"the column {column} has no effect on {kind}"] = None
        source = str(absolute(path))
        signed = path.address if isinstance(path, Url) and path.address != source else ""
        return Item(source, name, settings, follows_video=follows, signed_source=signed)

    def _following(self, photo: Jpeg, cells: dict[str, Any]) -> Jpeg:
        """A photo that has no quality of its own takes the videos' target, or that of its row."""
        if photo.target or (photo.level, photo.bias, photo.regional) != _PREDICTED:
            return photo
        text = self._video.encoder.target
        if "target" in cells:
            text = inheriting(cells.pop("target"), text)
        if text and not for_photos(text):
            self._notes[
                f"photos cannot follow the target {text}; `photo_target` gives them one"
            ] = None
        return replace(photo, target=for_photos(text)) if for_photos(text) else photo

    def _files_in(self, folder: Location) -> Iterator[Location]:
        if isinstance(folder, Url):
            return folders.find_remote_files(folder, MEDIA_SUFFIXES, self._out, self._passed.append)
        without = self._out if isinstance(self._out, Path) else None
        return folders.find_files(folder, MEDIA_SUFFIXES, without, self._passed.append)

    def _expand(self, source: Location) -> Iterator[Item]:
        suffix = source.suffix.lower()
        if _is_folder(source):
            self._roots.add(_in_tree(source))
            yield from map(self._item, self._files_in(source))
        elif suffix in manifest.SUFFIXES:
            yield from self._rows(source)
        elif suffix in manifest.NOT_READ:
            raise UsageError(f"{source}: a manifest is .csv or .jsonl; save it as one of those")
        else:
            self._roots.add(os.path.dirname(_in_tree(source)))
            yield self._item(source)

    def _rows(self, path: Location) -> Iterator[Item]:
        home = os.path.dirname(_in_tree(path))
        for place, cells in _manifest_rows(path):
            try:
                source = _row_source(path.parent, cells.pop("input"))
                is_folder = bool(self._ladder) and not photos.is_photo(Path(source.name))
                name = _row_output(cells.pop("output"), is_folder) if "output" in cells else ""
                item = self._item(source, name, **cells)
                if name and isinstance(item.settings, Jpeg):
                    codec_for(Path(name), item.settings).check(item.settings)
            except UsageError as error:
                raise UsageError(f"{place}: {error}") from None
            in_tree = tree_path(item.source)
            inside = in_tree.startswith(os.path.join(home, ""))
            if not name:
                self._roots.add(home if inside else os.path.dirname(in_tree))
            yield item

    def named(self, reserved: Sequence[str]) -> list[Item]:
        """Give each item an output of its own: its path below the folder that holds all inputs.

        Excluded files get names too, so that leaving one out renames no other.
        """
        ladder = self._ladder
        root = len(os.path.join(self.root, ""))
        names = folders.Names(
            [item.name or tree_path(item.source)[root:] for item in self.items], reserved
        )
        for item in self.items:
            if item.name and names.claim(item.name) != item.name:
                raise UsageError(f"the output {item.name} is named twice; give each row its own")
        unnamed = [item for item in self.items if not item.name]
        paths = [tree_path(item.source) for item in unnamed]
        wanted = [
            (path, _output_name(item, path[root:], ladder))
            for item, path in zip(unnamed, paths, strict=True)
        ]
        chosen = iter(names.claim_all(wanted))
        result = []
        for item in self.items:
            item = item if item.name else replace(item, name=next(chosen))
            if ladder and not item.is_photo:
                item = replace(item, name=os.path.join(item.name, MASTER), ladder=ladder)
            if item.source not in self.excluded:
                result.append(item)
        result = [self._with_original(item, names) for item in result]
        written = [*reserved, *(name for item in result for name in item.names)]
        self.inputs.check_apart(self._out, written)
        return result

    def _with_original(self, item: Item, names: folders.Names) -> Item:
        """With the name that its source gets if that is kept."""
        if item.ladder:
            return item
        # Under `strip`, the original would bring its metadata back.
        for_size = self._batch.least_saving is not None and not item.is_stripped
        item = replace(item, is_archived=self._batch.is_archive, keeps_for_size=for_size)
        lies_beside = os.path.dirname(item.source) == os.path.dirname(str(self._out / item.name))
        if lies_beside and not for_size:
            return item
        stem, suffix = os.path.splitext(item.name)
        old = os.path.splitext(item.source)[1]
        if item.is_archived:
            kept = item.name if suffix == old else names.claim(stem.removesuffix(old) + old)
            return replace(item, original_name=kept)
        if not item.is_photo or item.is_stripped:
            return item
        wanted = companion_name(item.source, item.name)
        while self._out / (companion := names.claim(wanted)) in self.inputs:
            pass
        return replace(item, companion_name=companion)


def _output_name(item: Item, name: str, ladder: Ladder | None) -> str:
    if isinstance(item.settings, Jpeg):
        return str(CODECS[item.settings.format].named(Path(name)))
    assert item.settings
    stem, suffix = os.path.splitext(name)
    if ladder:
        return stem
    return name if can_hold(suffix.lower(), item.settings.encoder.codec) else f"{stem}.mkv"
