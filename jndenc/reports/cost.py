"""What a user's own settings cost on a whole title: plain, behind jndenc, and under a target."""

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple, TypeVar

from jndenc.core import system
from jndenc.core.errors import UsageError
from jndenc.measure.scores import score, video_size
from jndenc.reports.compare_result import TargetSaving
from jndenc.reports.lossless_copy import LosslessCopy
from jndenc.scoring import SCORE
from jndenc.settings import Processing

R = TypeVar("R")

_VMAF_STEP = 5


class Cost(NamedTuple):
    """Of the whole title's video, scaled up from a sample of it. Scores are the sample's."""

    bytes: float
    cpu_seconds: float
    jnd: float = math.nan
    vmaf: float = math.nan


class TitleCosts(NamedTuple):
    plain: Cost
    choices: tuple[Cost, ...]
    target: Cost | None
    notes: tuple[str, ...]


class TargetTrial(NamedTuple):
    """An encode under `--target jnd`, at `path`. Without a `cost`, the `notes` say why not."""

    path: Path
    cost: Cost | None
    shots: tuple[range, ...]
    notes: tuple[str, ...]


def _cpu_seconds() -> float:
    """Of this process, and of the children that it has waited for."""
    return time.process_time() + system.children_cpu_seconds()


def _cost(
    copy: LosslessCopy, encode: Callable[[Path], R], trial: Path, is_scored: bool
) -> tuple[Cost, R]:
    started = _cpu_seconds()
    result = encode(trial)
    seconds = _cpu_seconds() - started
    cost = Cost(video_size(trial)[0] / copy.share, seconds / copy.share)
    if not is_scored:
        return cost, result
    found = score(copy.path, trial, ("vmaf",), _VMAF_STEP, [SCORE.metric(copy.format)])
    return cost._replace(jnd=found["jnd"], vmaf=found["vmaf"]), result


def try_target(
    copy: LosslessCopy, choice: Processing, is_scored: bool, name: str = "target.mkv"
) -> TargetTrial:
    path = copy.path.with_name(name)
    try:
        copy.warm_up(choice, "jnd")
        cost, result = _cost(
            copy, lambda to: copy.encode_with(choice, None, to, "jnd"), path, is_scored
        )
    except UsageError as error:
        return TargetTrial(path, None, (), (f"no target was tried: {error}",))
    shots = tuple(range(shot.start, shot.start + shot.frames) for shot in result.shots)
    return TargetTrial(path, cost, shots, result.warnings)


def measure_costs(
    copy: LosslessCopy,
    choices: Sequence[Processing],
    aimed: TargetTrial,
    advance: Callable[[], None],
) -> TitleCosts:
    """Makes one more encode than there are `choices`. `aimed` is of the same copy, and scored."""
    trial = copy.path.with_name("trial.mkv")
    notes = list(copy.warnings)

    def behind(choice: Processing) -> Cost:
        copy.warm_up(choice)
        cost, result = _cost(
            copy, lambda to: copy.encode_with(choice, None, to), trial, is_scored=False
        )
        notes.extend(result.warnings)
        advance()
        return cost

    plain = _cost(copy, lambda to: copy.encode_plain(None, to), trial, is_scored=True)[0]
    advance()
    costs = tuple(map(behind, choices))
    prefix = "under the target: " if aimed.cost else ""
    notes += [prefix + note for note in aimed.notes if note not in notes]
    return TitleCosts(plain, costs, aimed.cost, tuple(notes))


def totals(plain: Sequence[Cost], ours: Sequence[Cost]) -> tuple[float, float]:
    """The change in all titles' bytes, in percent, and the ratio of their CPU times."""
    size = sum(cost.bytes for cost in ours) / sum(cost.bytes for cost in plain)
    time = sum(cost.cpu_seconds for cost in ours) / sum(cost.cpu_seconds for cost in plain)
    return 100 * (size - 1), time


def target_saving(titles: Sequence[TitleCosts]) -> TargetSaving | None:
    """Each title's scores count by its bytes under plain ffmpeg."""
    plain = [title.plain for title in titles]
    aimed = [title.target for title in titles if title.target]
    if len(aimed) < len(titles) or any(math.isnan(cost.vmaf) for cost in (*plain, *aimed)):
        return None
    weights = [cost.bytes for cost in plain]
    change, ratio = totals(plain, aimed)
    return TargetSaving(
        bytes_change=change,
        cpu_ratio=ratio,
        jnd=fmean([cost.jnd for cost in aimed], weights),
        vmaf=fmean([cost.vmaf for cost in aimed], weights),
        plain_jnd=fmean([cost.jnd for cost in plain], weights),
        plain_vmaf=fmean([cost.vmaf for cost in plain], weights),
    )
