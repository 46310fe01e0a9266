"""A file's line in the report, from what became of it."""

import contextlib
from dataclasses import fields, replace

from jndenc.core.errors import JndencError, describe
from jndenc.core.wording import for_reader
from jndenc.farm import mirror, state, tasks
from jndenc.farm.outcomes import Outcome
from jndenc.farm.results import FileResult
from jndenc.media.files import check_input
from jndenc.pieces.task import Failure
from jndenc.scoring import SCORE
from jndenc.settings import Batch
from jndenc.storage.locations import size_of
from jndenc.storage.store import StorageError

WITHOUT_TARGET = "an earlier release saved it without the target; delete it to have it redone"
_SHARED_FIELDS = {f.name for f in fields(Outcome)} & {f.name for f in fields(FileResult)}


def bare(place: state.Place, status: str) -> FileResult:
    size = None
    # A file's own error says why its server does not answer.
    with contextlib.suppress(StorageError):
        size = size_of(place.item.location)
    return FileResult(
        source=place.item.source,
        output=str(place.output),
        status=status,
        source_bytes=size,
        score_version=SCORE.version,
    )


def failed(place: state.Place, message: str) -> FileResult:
    result = bare(place, "failed")
    message = for_reader(message)
    is_named = result.source in message or result.output in message
    return replace(result, error=message if is_named else f"{result.source}: {message}")


def finished(place: state.Place, outcome: Outcome, status: str) -> FileResult:
    warnings = tuple(map(for_reader, outcome.warnings))
    if place.item.follows_video and outcome.predates_photo_targets and not outcome.is_original:
        warnings += (WITHOUT_TARGET,)
    shared = {name: getattr(outcome, name) for name in _SHARED_FIELDS}
    result = replace(bare(place, status), **shared)
    # A copy of an earlier release needs no check, unless that stripped it.
    is_whole_copy = outcome.kept or (outcome.copied and not place.item.is_stripped)
    return replace(
        result,
        output=str(place.out / outcome.name),
        warnings=warnings,
        losses=tuple(map(for_reader, outcome.losses)),
        may_delete=is_whole_copy or (outcome.is_checked and not outcome.losses),
        companion=str(place.out / outcome.companion) if outcome.companion else None,
        bytes=outcome.bytes + ((result.source_bytes or 0) if outcome.companion else 0),
    )


def ended(place: state.Place, ending: tasks.Ending) -> FileResult:
    result = ending.result
    if isinstance(result, Failure):
        return failed(place, result.message)
    if isinstance(result, tasks.Rescored):
        return finished(place, result.outcome, "unchanged")
    file = finished(place, result, "kept" if result.is_original else "encoded")
    return replace(file, reused_chunks=ending.reused_chunks)


def known(place: state.Place, overwrite: bool, batch: Batch) -> FileResult | None:
    """The result of a file that is finished, or that cannot be begun."""
    try:
        check_input(place.item.location)
        key = state.fingerprint(place.item)
        outcome = place.finished(key, overwrite, batch.allow_damaged, batch.least_saving or 0)
        if outcome and batch.keep_times:
            place.date(outcome)
    except (JndencError, OSError, ValueError) as error:
        return failed(place, describe(error))
    if outcome is None or (batch.score and not outcome.is_scored):
        return None
    return finished(place, outcome, "unchanged")


def copied(copier: mirror.Mirror, place: state.Place, overwrite: bool) -> FileResult:
    try:
        outcome, is_earlier = copier.copy(place, overwrite)
    except (JndencError, OSError) as error:
        return failed(place, describe(error))
    return finished(place, outcome, "unchanged" if is_earlier else "copied")
