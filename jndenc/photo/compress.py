"""Save photos as the smallest files that stay above a just-noticeable difference."""

import filecmp
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from jndenc.core.arguments import checked
from jndenc.core.errors import InputError, JndencError, OutputError, describe
from jndenc.core.streaming import Progress, job_count, ordered_map, thread_pool
from jndenc.core.viewing import Viewing
from jndenc.media import folders
from jndenc.media.files import PathLike, check_input, copy_times, make_folder, staged
from jndenc.media.remote import takes_urls
from jndenc.photo import aiming, first_jnd, paper, photos
from jndenc.photo.codecs import CODECS, PhotoCodec, Trial, codec_for
from jndenc.photo.photos import Photo
from jndenc.photo.stock import photo_stock, pixels
from jndenc.rc.marks import Mark
from jndenc.scoring import FIRST_VERSION, SCORE
from jndenc.settings import Jpeg
from jndenc.stock import holdings
from jndenc.stock.holdings import Holding, Weight


@dataclass(frozen=True, kw_only=True)
class JpegResult:
    """`mgm` is the mean gradient magnitude. Both PSNRs are of luma, in dB; 100 is an exact copy.

    `quality` is the lowest of libjpeg's that reaches the target; `best` has tables of its own.
    For an AVIF it is libavif's. `kept` says that the output is the source's own data,
    for a `reason`, and then there is no
    `quality`. `jnd` is the visibility score, if a `target` was aimed at, and `score` that of a
    `Target`. `satisfied` is the percentage of viewers expected to see no difference, on the
    `display` at the `shown_size`, which `viewed` puts into words. `width` and `height` are the
    photo's. `companion` is a copy of the original beside the output, which cannot hold all of it.
    """

    source: Path
    output: Path
    mgm: float
    target_psnr: float
    psnr: float
    quality: int | None
    bytes: int
    source_bytes: int
    kept: bool
    jnd: float | None = None
    score: float | None = None
    satisfied: float | None = None
    reason: str | None = None
    score_version: int = FIRST_VERSION
    display: str = Viewing.display
    shown_size: str | None = None
    width: int | None = None
    height: int | None = None
    companion: Path | None = None
    warnings: tuple[str, ...]

    @property
    def viewed(self) -> str:
        return Viewing(self.display, self.shown_size).describe(self.width, self.height)


@dataclass(frozen=True, kw_only=True)
class PhotosResult:
    """`errors` has one line for each photo that failed. The totals are of the others.

    `bytes` includes their companions.
    """

    photos: tuple[JpegResult, ...]
    errors: tuple[str, ...]
    bytes: int
    source_bytes: int
    warnings: tuple[str, ...]
    score_version: int = FIRST_VERSION


class WrittenPhoto(NamedTuple):
    """`lost` is what the source holds and the output does not. `result` warns of none of it."""

    result: JpegResult
    lost: list[Holding]
    codec: PhotoCodec
    is_flattened: bool

    @property
    def needs_companion(self) -> bool:
        return bool(holdings.of_weight(self.lost, Weight.PICTURE))

    def warnings(self, is_stripped: bool, original: str | None) -> tuple[str, ...]:
        """With those for the losses. `original` is its name, if it lies beside the output."""
        # Flattening has a warning of its own.
        lost = [
            holding
            for holding in self.lost
            if not (self.is_flattened and holding.name == pixels.ALPHA)
        ]
        if is_stripped:
            parts = holdings.describe(holdings.of_weight(lost, Weight.CONTENT))
            return *self.result.warnings, *(f"stripped {part}" for part in parts)
        notes = list(self.result.warnings)
        pictures = holdings.of_weight(lost, Weight.PICTURE)
        if pictures:
            parts = holdings.describe(pictures)
            place = f" beside it, {original}" if original else ""
            notes.append(
                f"{self.codec.a_file} cannot hold {' or '.join(parts)}; keep the original{place}"
            )
        rest = holdings.describe(holding for holding in lost if holding not in pictures)
        return *notes, *(f"dropped {part}" for part in rest)


def _as_output(photo: Photo, codec: PhotoCodec, strip: bool) -> bytes:
    """The source's own data, if it can serve as the output."""
    if photo.format not in codec.formats:
        return b""
    if not strip:
        return photo.data
    # Without its metadata, a turned picture or one with a profile would look different.
    return b"" if photo.needs_metadata else codec.stripped(photo.data)


def _own_notes(photo: Photo) -> bytes:
    """What jndenc has left in the source, if it wrote that."""
    codecs = (codec for codec in CODECS.values() if photo.format in codec.formats)
    return b"".join(codec.own_notes(photo.data) for codec in codecs)


def _is_done(photo: Photo, settings: Jpeg) -> bool:
    """Whether jndenc wrote the source, and no coarser target is asked for now."""
    notes = _own_notes(photo)
    earlier = Mark.found_in(notes)
    target = settings.target
    if earlier and isinstance(target, str) and earlier.is_finer_than(target, *photo.image.size):
        return False
    return bool(notes)


def _aimed(
    source: Path, photo: Photo, stock: list[Holding], psnr: float, codec: PhotoCodec, settings: Jpeg
) -> aiming.Aimed:
    """`psnr` is the one predicted for a JND."""
    target = settings.parsed_target
    mark = Mark.of(target, *photo.image.size).text if target and not target.score else ""
    psnrs = psnr, aiming.least_psnr(photo.image, target, psnr)
    trials = codec.trials(photo, [] if settings.strip else stock, mark, settings, psnrs)
    if target is None:
        return aiming.at_psnr(trials, psnr)
    if target.score:
        return aiming.at_own_score(photo, trials, target, str(source))
    return aiming.at_jnd(photo, trials, target)


def _read(source: Path, codec: PhotoCodec, settings: Jpeg) -> Photo:
    photo = photos.read_photo(source, photos.colour(settings.background), codec.holds_attachments)
    if max(photo.image.size) > codec.largest_side:
        raise InputError(
            f"{source}: {codec.title} holds {codec.largest_side} pixels a side; scale it down"
        )
    # The stock tells of further pictures.
    needless = {photos.FIRST_ONLY, photo.flattening} if codec.holds_alpha else {photos.FIRST_ONLY}
    photo.warnings = [note for note in photo.warnings if note not in needless]
    return photo


def write_photo(source: Path, path: Path, codec: PhotoCodec, settings: Jpeg) -> WrittenPhoto:
    """Write into `path`, and nowhere else."""
    notes = codec.check(settings)
    photo = _read(source, codec, settings)
    stock = photo_stock(photo.data)
    original = _as_output(photo, codec, settings.strip)
    if settings.strip:
        photo.strip()
    mgm = first_jnd.mean_gradient(photo.luma(), settings.regional)
    psnr = first_jnd.first_jnd_psnr(mgm, settings.level) + settings.bias
    aimed = aiming.Aimed(Trial(original, paper.LOSSLESS_DB, 0, psnr))
    reason = (
        "jndenc wrote it" if original and _is_done(photo, settings) else photo.attached.obstacle
    )
    lost = []
    if not reason:
        aimed = _aimed(source, photo, stock, psnr, codec, settings)
        lost = holdings.missing(stock, photo_stock(aimed.file.data))
        if original and lost and not settings.strip:
            reason = f"{holdings.describe(lost)[0]} would be lost"
        elif 0 < len(original) <= len(aimed.file.data):
            reason = "it would not shrink"
    if reason:
        aimed = aiming.Aimed(Trial(original, paper.LOSSLESS_DB, 0, aimed.file.aimed_psnr))
        lost = holdings.missing(stock, photo_stock(original)) if settings.strip else []
        notes.append(f"kept as it is, since {reason}")
        satisfied = 100.0
    else:
        notes += photo.warnings
        if aimed.shortfall:
            notes.append(f"no {codec.title} reaches {aimed.shortfall}")
        if not original and _own_notes(photo):
            notes.append("jndenc had written the source already; the errors add up")
        jnd = aiming.sampled_score(photo, aimed.file.data) if aimed.jnd is None else aimed.jnd
        satisfied = SCORE.satisfied_at(jnd)
    path.write_bytes(aimed.file.data)
    target = settings.parsed_target
    viewing = target.viewing if target else Viewing()
    result = JpegResult(
        source=source,
        output=path,
        mgm=mgm,
        target_psnr=aimed.file.aimed_psnr,
        psnr=aimed.file.psnr,
        quality=None if reason else aimed.file.quality,
        bytes=len(aimed.file.data),
        source_bytes=len(photo.data),
        kept=bool(reason),
        jnd=aimed.jnd,
        score=aimed.score,
        satisfied=satisfied,
        reason=reason or None,
        display=viewing.display,
        shown_size=viewing.shown_size,
        width=photo.image.width,
        height=photo.image.height,
        score_version=SCORE.version,
        warnings=tuple(notes),
    )
    return WrittenPhoto(result, lost, codec, photo.flattening in notes)


def companion_name(source: str, output: str) -> str:
    """Where an original is kept beside an output that cannot hold all of it."""
    return output + Path(source).suffix


def _original_beside(source: Path, output: Path, overwrite: bool) -> Path | None:
    """Copy the source there, unless it lies there already. A pipe cannot be copied."""
    if not source.is_file():
        return None
    if source.resolve().parent == output.resolve().parent:
        return source
    copy = Path(companion_name(str(source), str(output)))
    if not (copy.is_file() and filecmp.cmp(source, copy, shallow=False)):
        with staged(copy, overwrite, [source]) as temporary:
            shutil.copy2(source, temporary)
    return copy


@takes_urls("source")
@checked
def compress_photo(
    source: PathLike,
    output: PathLike,
    settings: Jpeg = Jpeg(),
    *,
    overwrite: bool = False,
    keep_times: bool = False,
) -> JpegResult:
    """Write a file whose luma PSNR just reaches the one predicted for a JND, or a `target`.

    The extension of `output` selects JPEG or AVIF. A source of that format is copied if it would
    not shrink, or if jndenc wrote it for no finer a target. With `keep_times`, the output gets the
    source's dates.
    """
    source = Path(source)
    output = Path(output)
    check_input(source)
    codec = codec_for(output, settings)
    original = None
    with staged(output, overwrite, [source]) as temporary:
        written = write_photo(source, temporary, codec, settings)
        if written.needs_companion and not settings.strip:
            original = _original_beside(source, output, overwrite)
        if keep_times:
            copy_times(source, temporary)
    return replace(
        written.result,
        output=output,
        companion=None if original == source else original,
        warnings=written.warnings(settings.strip, original.name if original else None),
    )


@takes_urls()
@checked
def compress_photos(
    folder: PathLike,
    output: PathLike,
    settings: Jpeg = Jpeg(),
    *,
    overwrite: bool = False,
    keep_times: bool = False,
    progress: Progress | None = None,
) -> PhotosResult:
    """Run `compress_photo` on every photo below `folder`, in parallel, into the same subfolders.

    A photo that fails is listed in the result's `errors`. `progress` counts photos.
    """
    folder, output, passed = Path(folder), Path(output), list[Path]()
    photos.colour(settings.background)
    codec = CODECS[settings.format]
    codec.check(settings)
    if folder.resolve() == output.resolve():
        raise OutputError(f"{output}: the output is the input; choose another folder")
    sources = list(folders.find_files(folder, photos.SUFFIXES, output, passed.append))
    if not sources:
        raise InputError(f"{folder}: it holds no photos; name a folder of JPEG, PNG or TIFF files")
    wanted = [(str(path), str(codec.named(path.relative_to(folder)))) for path in sources]
    names = folders.Names(name for _, name in wanted).claim_all(wanted)
    companions = map(companion_name, map(str, sources), names)
    folders.Inputs(map(str, sources)).check_apart(output, [*names, *companions])
    make_folder(output)

    def compress(pair: tuple[Path, str]) -> JpegResult | str:
        source, target = pair[0], output / pair[1]
        try:
            make_folder(target.parent)
            return compress_photo(
                source, target, settings, overwrite=overwrite, keep_times=keep_times
            )
        except Exception as error:
            return str(error) if isinstance(error, JndencError) else f"{source}: {describe(error)}"

    outcomes, pool = [], thread_pool(job_count(), "photo")
    try:
        for outcome in ordered_map(compress, zip(sources, names, strict=True), pool, 64):
            outcomes.append(outcome)
            if progress:
                progress(len(outcomes), len(sources))
    finally:
        pool.shutdown(cancel_futures=True)
    done = tuple(outcome for outcome in outcomes if isinstance(outcome, JpegResult))
    notes = [f"{result.source}: {note}" for result in done for note in result.warnings]
    return PhotosResult(
        photos=done,
        errors=tuple(outcome for outcome in outcomes if isinstance(outcome, str)),
        bytes=sum(r.bytes + (r.source_bytes if r.companion else 0) for r in done),
        source_bytes=sum(result.source_bytes for result in done),
        warnings=(*notes, *folders.passed_over(passed, "photos")),
        score_version=SCORE.version,
    )
