"""Finish a file: keep the encode or the original, score it, and give it its name."""

import shutil
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jndenc.api.job import EncodeResult
from jndenc.core.errors import InputError
from jndenc.farm import held_back, keeping, losses, state, verification
from jndenc.farm.chunks import EncodedChunk
from jndenc.farm.losses import Losses
from jndenc.farm.outcomes import Outcome
from jndenc.farm.work import Work
from jndenc.ladder.names import FOLDER
from jndenc.media.files import copy_times
from jndenc.media.source import Source
from jndenc.scoring import SCORE


def scored(work: Work, outcome: Outcome, written: Path) -> Outcome:
    """With the scores of the `written` file, and a warning if they miss the target."""
    outcome = replace(outcome, is_scored=True, score_version=SCORE.version)
    if outcome.is_original:
        return replace(outcome, **vars(verification.of_a_copy()))
    item = work.item
    target = item.target
    try:
        scores = verification.verify(
            work.source, written, item.viewing, item.graph, work.watcher(), item.geometry
        ).scores
    except InputError as error:
        why = str(error).replace(str(written), "the output")
        notes = *outcome.warnings, f"it could not be scored: {why}"
        return replace(outcome, warnings=notes, is_checked=False)
    outcome = replace(outcome, **vars(scores))
    if target and target.metric == "jnd" and target.is_missed(scores.jnd or 0, scores.worst_jnd):
        score = target.describe(scores.jnd or 0, scores.worst_jnd)
        note = f"it scores {score}, over the target jnd={target.value:.3g}"
        lost = *outcome.losses, "the quality that the target asks for"
        return replace(outcome, warnings=(*outcome.warnings, note), losses=lost)
    return outcome


def publish(work: Work, path: Path, outcome: Outcome) -> Outcome:
    """Give the file at `path` its name and its receipt."""
    if (work.batch.score or work.item.target) and not outcome.is_scored:
        started = time.perf_counter()
        outcome = scored(work, outcome, path)
        outcome = replace(outcome, seconds=(outcome.seconds or 0) + time.perf_counter() - started)
    outcome = replace(
        outcome, warnings=tuple(dict.fromkeys(outcome.warnings)), score_version=SCORE.version
    )
    outcome = work.renaming.in_record(outcome)
    if work.batch.keep_times:
        copy_times(work.source, path)
    work.check()
    if not work.holds_back:
        return work.place.publish(path, work.key, outcome)
    names = [path.name, state.COMPANION] if outcome.companion else [path.name]
    if work.item.ladder:
        names += [name for name in FOLDER.own_names(path.parent) if name != path.name]
    held_back.hold(work.holding_folder, path.parent, names, outcome)
    return outcome


def publish_original(work: Work, path: Path, kept: keeping.Kept, encode: Outcome) -> Outcome:
    """Publish the source itself, by way of `path`. `encode` tells of the work that was done."""
    shutil.copyfile(work.source, path)
    size = path.stat().st_size
    notes = [f"kept the original, since {kept.reason}"]
    if work.item.is_stripped:
        notes.append("`strip` has no effect: the original still has all its metadata")
    outcome = replace(
        encode,
        name=work.item.original_name or work.item.name,
        bytes=size,
        kept=True,
        reason=kept.reason,
        encoded_bytes=kept.encoded_bytes,
        is_marked=kept.encoded_bytes is None and not kept.loses_content,
        loses_content=kept.loses_content,
        is_checked=True,
        losses=(),
        larger=(kept.encoded_bytes or 0) >= size,
        warnings=tuple(notes),
    )
    return publish(work, path, outcome)


def publish_encode(work: Work, path: Path, outcome: Outcome, found: Losses) -> Outcome:
    """Publish an encode that lacks what was `found`, or the original if that is to be kept."""
    before = work.source.stat().st_size
    fits = work.item.allows(before)
    if found.content and work.item.original_name and fits:
        return publish_original(work, path, keeping.for_losses(found.content), outcome)
    lost = () if outcome.companion else found.phrases
    outcome = replace(outcome, is_checked=True, losses=lost, loses_content=bool(found.content))
    if found.lost and not outcome.warnings:
        outcome = replace(outcome, warnings=tuple(f"dropped {part}" for part in found.phrases))
    after = outcome.bytes
    may_keep = work.item.keeps_for_size and fits and not outcome.copied
    if may_keep and not keeping.pays(before, after, work.batch.least_saving or 0):
        return publish_original(work, path, keeping.too_little(before, after), outcome)
    if after > before:
        note = f"it has grown by {after / before - 1:.0%}; `keep_original` prevents that"
        outcome = replace(outcome, warnings=(*outcome.warnings, note))
    return publish(work, path, replace(outcome, larger=after >= before))


def with_chunks(outcome: Outcome, chunks: Sequence[EncodedChunk]) -> Outcome:
    """With what the chunks' tasks have to add to that of the last one."""
    return replace(
        outcome,
        chunks=max(len(chunks), 1),
        seconds=(outcome.seconds or 0) + sum(chunk.seconds for chunk in chunks),
        warnings=(*outcome.warnings, *(note for chunk in chunks for note in chunk.warnings)),
        damaged=outcome.damaged or any(chunk.damaged for chunk in chunks),
    )


def publish_video(
    work: Work, path: Path, result: EncodeResult, video: Source, chunks: Sequence[EncodedChunk] = ()
) -> Outcome:
    notes = list(result.warnings)
    if mark := keeping.mark_of(video.path):
        notes.append(
            f"jndenc had encoded the source already, for {mark.described}; the errors add up"
        )
    outcome = Outcome(
        name=work.item.name,
        bytes=result.bytes,
        seconds=result.seconds,
        frames=result.frames,
        warnings=tuple(notes),
        damaged=bool(video.damage),
    )
    outcome = with_chunks(outcome, chunks)
    with work.open_source() as source:
        found = losses.of_video(source, path, work.item.video_settings.encoder)
    if outcome.damaged:
        found = found._replace(asked=[*found.asked, "what does not decode"])
    return publish_encode(work, path, outcome, found)
