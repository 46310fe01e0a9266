"""Encode many videos and photos side by side, resumably."""

from collections.abc import Callable, Sequence

from jndenc.core.arguments import checked
from jndenc.core.errors import require_extra
from jndenc.core.streaming import Progress
from jndenc.farm.inventory import take_inventory
from jndenc.farm.items import VideoSettings
from jndenc.farm.results import BatchResult, FileResult
from jndenc.farm.run import BatchRun
from jndenc.media.files import PathLike
from jndenc.settings import Batch, Encoder, Jpeg, Ladder, Processing
from jndenc.storage.locations import absolute, location


@checked
def encode_batch(
    sources: PathLike | Sequence[PathLike],
    out: PathLike,
    encoder: Encoder = Encoder(),
    processing: Processing = Processing(),
    jpeg: Jpeg = Jpeg(),
    batch: Batch = Batch(),
    *,
    ladder: Ladder | None = None,
    dry_run: bool = False,
    list_only: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    on_file: Callable[[FileResult], object] | None = None,
) -> BatchResult:
    """Encode files, folders and the rows of manifests into the folder `out`.

    The same call resumes a run, and redoes only what has changed. `overwrite` lets it replace
    files that it did not write. A file that fails is listed in the result's `errors`. `progress`
    counts files and chunks, and `on_file` gets each result as it comes. With a `ladder`, each
    video becomes a folder as in `encode_ladder`.

    `dry_run` writes nothing, and forecasts `bytes` and `seconds` from samples. `list_only` only
    lists what would be done.
    """
    if batch.scheduler is not None and not (dry_run or list_only):
        require_extra("farm", ("distributed",), "`scheduler`")
    folder = absolute(location(out))
    video = VideoSettings(encoder, processing)
    inventory = take_inventory(sources, folder, video, jpeg, ladder, batch)
    run = BatchRun(inventory, folder, batch, overwrite)
    if dry_run or list_only:
        return run.preview(not list_only, progress)
    return run.work(progress, on_file or (lambda _: None))
