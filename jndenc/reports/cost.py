"""What a user's own settings cost on a whole title: plain, behind jndenc, and under a target."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple, TypeVar

from jndenc.api.job import EncodeResult
from jndenc.core import system
from jndenc.core.errors import UsageError
from jndenc.measure.scores import score, video_size
from jndenc.reports.compare_result import TargetSaving
from jndenc.reports.lossless_copy import LosslessCopy
from jndenc.reports.store import choice_key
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
    """An encode under `--target jnd`. Without a `cost`, the `notes` say why there is none."""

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
    copy: LosslessCopy, choice: Processing, is_scored: bool, name: str = "target"
) -> TargetTrial:
    """If it is not known from an earlier run, the encode is left at the `kept_path` of `name`."""

    def encode(path: Path) -> EncodeResult:
        return copy.encode_with(choice, None, path, "jnd")

    def measure() -> tuple[Cost, list[tuple[int, int]], Sequence[str]]:
        copy.warm_up(choice, "jnd")
        cost, result = _cost(copy, encode, copy.kept_path(name), is_scored)
        ends = [(shot.start, shot.start + shot.frames) for shot in result.shots]
        return cost, ends, result.warnings

    try:
        cost, ends, notes = copy.measured(["target", choice_key(choice), is_scored], measure)
    except UsageError as error:
        return TargetTrial(None, (), (f"no target was tried: {error}",))
    return TargetTrial(Cost(*cost), tuple(range(*shot) for shot in ends), tuple(notes))


def measure_costs(
    copy: LosslessCopy,
    choices: Sequence[Processing],
    aimed: TargetTrial,
    advance: Callable[[], None],
) -> TitleCosts:
    """Makes one more encode than there are `choices`. `aimed` is of the same copy, and scored."""
    trial = copy.path.with_name("trial.mkv")
    notes = list(copy.warnings)

    def measure_plain() -> Cost:
        return _cost(copy, lambda to: copy.encode_plain(None, to), trial, is_scored=True)[0]

    def measure(choice: Processing) -> tuple[Cost, Sequence[str]]:
        copy.warm_up(choice)
        encode = functools.partial(copy.encode_with, choice, None)
        cost, result = _cost(copy, encode, trial, is_scored=False)
        return cost, result.warnings

    plain = Cost(*copy.measured(["cost"], measure_plain))
    advance()
    costs = []
    for choice in choices:
        what = ["cost", choice_key(choice)]
        cost, warnings = copy.measured(what, functools.partial(measure, choice))
        costs.append(Cost(*cost))
        notes += warnings
        advance()
    prefix = "under the target: " if aimed.cost else ""
    notes += [prefix + note for note in aimed.notes if note not in notes]
    return TitleCosts(plain, tuple(costs), aimed.cost, tuple(notes))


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
