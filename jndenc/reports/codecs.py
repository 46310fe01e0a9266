"""What each of several codecs would take for a title under one target, at its own defaults."""

from collections.abc import Callable, Mapping, Sequence
from statistics import fmean

from jndenc.core.errors import JndencError
from jndenc.encoders import find_encoder
from jndenc.reports.compare_result import CodecCost
from jndenc.reports.cost import Cost, TargetTrial, try_target
from jndenc.reports.lossless_copy import LosslessCopy
from jndenc.settings import Processing

USUAL_CODECS = ("x264", "x265", "av1")


def codec_names(given: Sequence[str]) -> tuple[str, ...]:
    """From a sequence, or from names that are joined by commas; "none" gives none."""
    names = [
        name.strip().lower() for name in (given.split(",") if isinstance(given, str) else given)
    ]
    return () if names == ["none"] else tuple(dict.fromkeys(names))


def try_codecs(
    copy: LosslessCopy,
    codecs: Sequence[str],
    choice: Processing,
    aimed: TargetTrial,
    advance: Callable[[], None],
) -> tuple[dict[str, Cost], list[str]]:
    """Each codec's cost, and why one has none. `aimed` is the copy's under the user's settings."""
    costs = {}
    notes = []
    for codec in codecs:
        try:
            other = copy.for_codec(codec)
            is_users = find_encoder(codec).name == find_encoder(copy.encoder.codec).name
            if is_users and other.options == copy.options and choice == Processing():
                trial = aimed
            else:
                trial = try_target(other, Processing(), is_scored=True, name="codec")
        except JndencError as error:
            trial = TargetTrial(None, (), (str(error),))
        if trial.cost:
            costs[codec] = trial.cost
        notes += [f"{codec}: {note}" for note in trial.notes if trial is not aimed]
        advance()
    return costs, notes


def codec_totals(
    codecs: Sequence[str], titles: Sequence[Mapping[str, Cost]], weights: Sequence[float]
) -> tuple[CodecCost, ...]:
    """Of those codecs that have a cost for every title. A title's scores count by its weight."""
    totals = []
    for codec in (name for name in codecs if all(name in title for title in titles)):
        costs = [title[codec] for title in titles]
        total = CodecCost(
            codec=codec,
            bytes=round(sum(cost.bytes for cost in costs)),
            cpu_seconds=sum(cost.cpu_seconds for cost in costs),
            jnd=fmean([cost.jnd for cost in costs], weights),
            vmaf=fmean([cost.vmaf for cost in costs], weights),
        )
        totals.append(total)
    return tuple(totals)
