"""What became of a file, as a task returns it and a receipt keeps it."""

from dataclasses import dataclass
from os.path import basename, dirname, join
from typing import Any

from jndenc.ladder.result import Rung
from jndenc.pieces.task import TaskResult
from jndenc.scoring import FIRST_VERSION

# The first two releases stored damage only in these warnings, so this list never changes.
_FORMER_DAMAGE = ("the file is cut off", "some video frames", "reading stopped early")
# And the first three named the copy of an original only after these words.
_FORMER_COMPANION = "keep the original beside it, "


@dataclass(frozen=True, kw_only=True)
class FileScores:
    """As in `FileResult`."""

    jnd: float | None = None
    worst_jnd: float | None = None
    worst_time: float | None = None
    worst_frame: int | None = None
    worst_x: int | None = None
    worst_y: int | None = None
    score_version: int = FIRST_VERSION


@dataclass(frozen=True, kw_only=True)
class Outcome(FileScores, TaskResult):
    """Fields that `FileResult` has too mean the same. `name` is the output's, within its folder."""

    name: str
    bytes: int
    seconds: float | None = None
    frames: int | None = None
    chunks: int | None = None
    rungs: tuple[Rung, ...] = ()
    warnings: tuple[str, ...] = ()
    reason: str | None = None
    # The original stands in place of an encode. That took `encoded_bytes`, or was forecast to.
    kept: bool = False
    encoded_bytes: int | None = None
    # It was kept for its mark, and nothing was encoded.
    is_marked: bool = False
    # The encode was no smaller than the source.
    larger: bool = False
    # A JPEG was copied, since it could not be improved.
    copied: bool = False
    # It was finished only because damage was allowed.
    damaged: bool = False
    # Scoring was tried, even if that gave no score.
    is_scored: bool = False
    # A release wrote it whose photos did not follow the videos' target.
    predates_photo_targets: bool = False
    # The output's stock was held against the source's. `losses` names what it lacks.
    is_checked: bool = False
    losses: tuple[str, ...] = ()
    # The encode lacks content, or would have, where the original was kept for that.
    loses_content: bool = False
    # The name of a copy of the original beside the output. `bytes` leaves it out.
    companion: str | None = None

    @property
    def is_original(self) -> bool:
        return self.kept or self.copied


def upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """The JSON of an outcome, with the fields that the release which stored it left implicit."""
    warnings = stored["warnings"]
    kept = next((note for note in warnings if note.startswith("kept ")), "")
    companions = (note.partition(_FORMER_COMPANION)[2] for note in warnings)
    companion = next((name for name in companions if name.startswith(basename(stored["name"]))), "")
    implicit = {
        "companion": join(dirname(stored["name"]), companion) if companion else None,
        "damaged": any(note.startswith(_FORMER_DAMAGE) for note in warnings),
        "reason": kept.partition("since ")[2] or None,
        "is_scored": "jnd" in stored,
        "predates_photo_targets": "reason" not in stored,
    }
    return implicit | stored
