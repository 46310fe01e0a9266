"""Save photos as the smallest JPEGs that stay above a just-noticeable difference."""

import filecmp
import shutil
from dataclasses import dataclass
from pathlib import Path

from jndenc.core.arguments import checked
from jndenc.core.errors import InputError, JndencError, OutputError, UsageError, describe
from jndenc.core.planes import Array
from jndenc.core.streaming import Progress, core_count, ordered_map, thread_pool
from jndenc.core.viewing import Viewing
from jndenc.media import folders
from jndenc.media.files import PathLike, check_input, copy_times, make_folder, staged
from jndenc.photo import first_jnd, paper, photos, segments
from jndenc.photo.methods import Coder
from jndenc.rc.marks import Mark
from jndenc.scoring import FIRST_VERSION, SCORE
from jndenc.settings import Jpeg

_LARGEST_SIDE = 65500
_JPEG_SUFFIXES = (".jpg", ".jpeg", ".jfif")


@dataclass(frozen=True, kw_only=True)
class JpegResult:
    """`mgm` is the mean gradient magnitude. Both PSNRs are of luma, in dB; 100 is an exact copy.

    `quality` is the lowest of libjpeg's that reaches the target; `best` has tables of its own.
    `kept` says that the output is the source's own JPEG data, for a `reason`, and then there is no
    `quality`. `jnd` is the visibility score, if a `target` was aimed at, and `score` that of a
    `Target`. `satisfied` is the percentage of viewers expected to see no difference, on the
    `display` at the `shown_size`, which `viewed` puts into words. `width` and `height` are the
    photo's.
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
    warnings: tuple[str, ...]

    @property
    def viewed(self) -> str:
        return Viewing(self.display, self.shown_size).describe(self.width, self.height)


@dataclass(frozen=True, kw_only=True)
class PhotosResult:
    """`errors` has one line for each photo that failed. The totals are of the others."""

    photos: tuple[JpegResult, ...]
    errors: tuple[str, ...]
    bytes: int
    source_bytes: int
    warnings: tuple[str, ...]
    score_version: int = FIRST_VERSION


def jpeg_name(path: Path) -> Path:
    return path if path.suffix.lower() in _JPEG_SUFFIXES else path.with_suffix(".jpg")


def _original_data(source: Path, photo: photos.Photo, strip: bool) -> bytes:
    """The source as an output, if it is a JPEG that can serve as one."""
    if photo.format not in photos.JPEG_FORMATS or not source.is_file():
        return b""
    if not strip:
        return source.read_bytes()
    # Without its metadata, a turned picture or one with a profile would look different.
    return b"" if photo.needs_metadata else segments.stripped(source.read_bytes())


def _is_done(original: bytes, settings: Jpeg, width: int, height: int) -> bool:
    """Whether jndenc wrote this JPEG, and no coarser target is asked for now."""
    earlier = Mark.found_in(segments.mark_text(original))
    target = settings.target
    if earlier and isinstance(target, str) and earlier.is_finer_than(target, width, height):
        return False
    return segments.is_marked(original)


def companion(source: Path, output: Path) -> Path:
    """Where an original is kept beside a JPEG that cannot hold all of it."""
    return output.with_name(output.name + source.suffix)


def _keep_original(source: Path, output: Path, lost: list[str]) -> str:
    if not source.is_file():
        return f"a JPEG cannot hold {' or '.join(lost)}; keep the original"
    kept = source
    if source.resolve().parent != output.resolve().parent:
        kept = companion(source, output)
        if not (kept.is_file() and filecmp.cmp(source, kept, shallow=False)):
            with staged(kept, overwrite=output.exists(), inputs=[source]) as temporary:
                shutil.copy2(source, temporary)
    return f"a JPEG cannot hold {' or '.join(lost)}; keep the original beside it, {kept.name}"


def _compress(
    source: Path, photo: photos.Photo, luma: Array, psnr: float, settings: Jpeg
) -> tuple[float, int, paper.Attempt, dict[str, float]]:
    """Return the PSNR aimed at, the quality, the file, and its scores as a result names them."""
    from jndenc.photo.aiming import aim, aim_at_custom, sampled_score

    target, image, scores = settings.parsed_target, photo.image, {}
    if target is None:
        quality, found = Coder(image, luma, settings.method, psnr).reach(psnr)
        if found.psnr < psnr:
            photo.warnings.append(f"no JPEG reaches {psnr:.2f} dB; the best is {found.psnr:.2f} dB")
    elif target.score:
        psnr, quality, found, custom = aim_at_custom(
            image, luma, settings.method, target, psnr, str(source)
        )
        scores["score"] = custom
        if custom < target.value:
            photo.warnings.append(f"no JPEG reaches {settings.target}; the best is {custom:.4g}")
    else:
        psnr, quality, found, score = aim(image, luma, settings.method, target, psnr)
        scores["jnd"] = score.jnd
        if target.is_missed(*score):
            judged = target.judged(*score)
            photo.warnings.append(
                f"no JPEG reaches jnd={target.value:.3g}; the best is {judged:.2f}"
            )
    jnd = scores["jnd"] if "jnd" in scores else sampled_score(image, found.data)
    return psnr, quality, found, scores | {"satisfied": SCORE.satisfied_at(jnd)}


@checked
def compress_photo(
    source: PathLike,
    output: PathLike,
    settings: Jpeg = Jpeg(),
    *,
    overwrite: bool = False,
    keep_times: bool = False,
) -> JpegResult:
    """Write a JPEG whose luma PSNR just reaches the one predicted for a JND, or a `target`.

    Colour is coded more finely where it would suffer. A JPEG that would not shrink, or that jndenc
    wrote for no finer a target, is copied.
    With `keep_times`, the output gets the source's dates.
    """
    source, output = Path(source), Path(output)
    check_input(source)
    if output != jpeg_name(output):
        raise UsageError(f"{output}: the output is a JPEG; name it .jpg or .jpeg")
    with staged(output, overwrite, [source]) as temporary:
        photo = photos.read_photo(source, photos.colour(settings.background), whole=True)
        if max(photo.image.size) > _LARGEST_SIDE:
            raise InputError(f"{source}: JPEG holds {_LARGEST_SIDE} pixels a side; scale it down")
        original = _original_data(source, photo, settings.strip)
        strip_warnings = photo.strip() if settings.strip else []
        luma = photo.luma()
        mgm = first_jnd.mean_gradient(luma, settings.regional)
        target = first_jnd.first_jnd_psnr(mgm, settings.level) + settings.bias
        quality: int | None
        goal = settings.parsed_target
        mark = Mark.of(goal, *photo.image.size) if goal and not goal.score else None
        is_done = _is_done(original, settings, *photo.image.size)
        reason = "jndenc wrote it" if is_done else photo.attached.obstacle
        if not reason:
            target, quality, (data, psnr), scores = _compress(source, photo, luma, target, settings)
            header, lost = segments.header(photo.metadata, mark.text if mark else "")
            data = photo.attached.around(data, header)
            photo.lost += lost
            reason = "it would not shrink" if 0 < len(original) <= len(data) else ""
            reason = f"{photo.lost[0]} would be lost" if original and photo.lost else reason
        if reason:
            quality, data, psnr, scores = None, original, paper.LOSSLESS_DB, {"satisfied": 100.0}
            photo.warnings = [f"kept as it is, since {reason}", *strip_warnings]
        elif photo.lost:
            photo.warnings.append(_keep_original(source, output, photo.lost))
        temporary.write_bytes(data)
        if keep_times:
            copy_times(source, temporary)
    viewing = goal.viewing if goal else Viewing()
    return JpegResult(
        source=source,
        output=output,
        mgm=mgm,
        target_psnr=target,
        psnr=psnr,
        quality=quality,
        bytes=len(data),
        source_bytes=source.stat().st_size,
        kept=bool(reason),
        **scores,
        reason=reason or None,
        display=viewing.display,
        shown_size=viewing.shown_size,
        width=photo.image.width,
        height=photo.image.height,
        score_version=SCORE.version,
        warnings=tuple(photo.warnings),
    )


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
    if folder.resolve() == output.resolve():
        raise OutputError(f"{output}: the output is the input; choose another folder")
    sources = list(folders.find_files(folder, photos.SUFFIXES, output, passed.append))
    if not sources:
        raise InputError(f"{folder}: it holds no photos; name a folder of JPEG, PNG or TIFF files")
    wanted = [(str(path), str(jpeg_name(path.relative_to(folder)))) for path in sources]
    names = folders.Names(name for _, name in wanted).claim_all(wanted)
    folders.check_apart(map(str, sources), output, names)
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

    outcomes, pool = [], thread_pool(core_count(), "photo")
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
        bytes=sum(result.bytes for result in done),
        source_bytes=sum(result.source_bytes for result in done),
        warnings=(*notes, *folders.passed_over(passed, "photos")),
        score_version=SCORE.version,
    )
