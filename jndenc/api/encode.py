"""Encode a video file."""

from dataclasses import replace
from pathlib import Path

from jndenc.api.job import EncodeJob, EncodeResult
from jndenc.core.arguments import checked
from jndenc.core.errors import InputError, UsageError
from jndenc.core.streaming import Progress
from jndenc.media.files import PathLike, check_input, check_output, copy_times, staged
from jndenc.media.remote import takes_urls
from jndenc.media.source import Source
from jndenc.settings import Encoder, Processing


def _check_source(source: Path, needing_a_file: dict[str, bool]) -> None:
    if source.is_dir():
        raise InputError(f"{source}: this is a folder; `jndenc batch` encodes all that is in one")
    if str(source) != "-":
        check_input(source)
    for name, wanted in needing_a_file.items():
        if wanted and not source.is_file():
            raise UsageError(f"{source}: `{name}` needs a file, not a pipe; leave it out")


def _with_hints(result: EncodeResult, encoder: Encoder, video: Source) -> EncodeResult:
    notes = list(result.warnings)
    if result.frames == 1 and video.container.format.name.endswith(("image2", "_pipe")):
        notes.append("the source is a photo, and this is a video of it; `jndenc jpeg` saves photos")
    is_larger = result.source_bytes and result.bytes > result.source_bytes
    if is_larger and encoder.size is not None:
        notes.append("the output is larger than the source, which fits the `size` as it is")
    elif is_larger and encoder.target:
        notes.append(
            "the output is larger than the source, which is compressed well already; "
            "keep the source, or loosen the `target`"
        )
    return replace(result, warnings=tuple(notes))


def forecast_encode(
    video: Source, output: Path, settings: tuple[Encoder, Processing], progress: Progress | None
) -> EncodeResult:
    if settings[0].size is not None:
        from jndenc.api.sized import encode_to_size

        return encode_to_size(video, output, settings, None, progress)
    from jndenc.api.forecast import forecast

    return forecast(EncodeJob(video, output, *settings), progress)


def write_encode(
    video: Source,
    output: Path,
    settings: tuple[Encoder, Processing],
    path: Path,
    progress: Progress | None,
) -> EncodeResult:
    """Encode the whole video into `path`, which stands in for the `output`."""
    if settings[0].size is not None:
        from jndenc.api.sized import encode_to_size

        return encode_to_size(video, output, settings, path, progress)
    return EncodeJob(video, output, *settings).write(path, progress)


@takes_urls("source", output="output")
@checked
def encode(
    source: PathLike,
    output: PathLike,
    encoder: Encoder = Encoder(),
    processing: Processing = Processing(),
    *,
    overwrite: bool = False,
    allow_damaged: bool = False,
    keep_times: bool = False,
    dry_run: bool = False,
    progress: Progress | None = None,
) -> EncodeResult:
    """Encode the video of `source` through the stages, and keep its other streams.

    The extension of `output` selects the container. The file appears only once it is complete.
    `keep_times` gives it the source's dates. With `dry_run`, nothing is written, and `bytes` and
    `seconds` are forecast from excerpts. `progress` counts frames.
    """
    source, output = Path(source), Path(output)
    _check_source(
        source, {"keep_times": keep_times, "dry_run": dry_run, "size": bool(encoder.size)}
    )
    settings = encoder, processing
    if dry_run:
        check_output(output, [source], overwrite=True)
        with Source(source, allow_damaged) as video:
            result = forecast_encode(video, output, settings, progress)
            if output.exists() and not overwrite:
                note = f"{output} exists; the real encode needs `overwrite=True`"
                result = replace(result, warnings=(*result.warnings, note))
            return _with_hints(result, encoder, video)
    with staged(output, overwrite, [source]) as temporary, Source(source, allow_damaged) as video:
        result = write_encode(video, output, settings, temporary, progress)
        if keep_times:
            copy_times(source, temporary)
        return _with_hints(result, encoder, video)
