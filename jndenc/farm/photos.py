"""A photo in a batch: its encode, or its original where that cannot hold all of it."""

import shutil
import time
from dataclasses import replace
from pathlib import Path

from jndenc.farm import keeping, losses, state
from jndenc.farm.items import Item
from jndenc.farm.losses import Losses
from jndenc.farm.outcomes import Outcome
from jndenc.farm.publishing import publish_encode, publish_original
from jndenc.farm.work import Work
from jndenc.photo.codecs import codec_for
from jndenc.photo.compress import WrittenPhoto, write_photo
from jndenc.photo.photos import RawPhoto
from jndenc.settings import Jpeg


def _write(item: Item, settings: Jpeg, source: Path, path: Path) -> tuple[WrittenPhoto, Losses]:
    written = write_photo(source, path, codec_for(Path(item.name), settings), settings)
    found = losses.of_stripped_photo(written.lost) if settings.strip else Losses(written.lost)
    return written, found


def expected_bytes(item: Item, settings: Jpeg, source: Path, scratch: Path) -> int:
    """Of all that `save` would write, if it kept no original for its size."""
    written, found = _write(item, settings, source, scratch / "photo")
    result = written.result
    if found.content and item.original_name:
        return result.source_bytes
    has_companion = written.needs_companion and item.companion_name
    return result.bytes + (result.source_bytes if has_companion else 0)


def save(work: Work, settings: Jpeg) -> Outcome:
    started = time.perf_counter()
    item = work.item
    with work.scratch() as folder:
        path = work.output_in(folder)
        try:
            written, found = _write(item, settings, work.source, path)
        except RawPhoto:
            if not item.original_name:
                raise
            kept = keeping.Kept(RawPhoto.reason, loses_content=True)
            return publish_original(work, path, kept, Outcome(name=item.name, bytes=0))
        outcome = Outcome(
            name=item.name,
            bytes=written.result.bytes,
            seconds=time.perf_counter() - started,
            warnings=written.warnings(settings.strip, Path(item.companion_name).name),
            copied=written.result.kept,
            reason=written.result.reason,
        )
        if written.needs_companion and item.companion_name:
            shutil.copy2(work.source, path.with_name(state.COMPANION))
            outcome = replace(outcome, companion=item.companion_name)
        return publish_encode(work, path, outcome, found)
