"""A comparison in words and in rows of text."""

from collections.abc import Sequence

from jndenc.core.sizes import format_size
from jndenc.core.viewing import Viewing
from jndenc.core.wording import clock
from jndenc.reports.compare_result import CodecCost, Comparison, Rival, Rivals, Saving

LABELS = {
    "perceptual": "Perceptual",
    "ssimu2": "SSIMULACRA 2",
    "spots": "Worst blocks",
    "vmaf_neg": "VMAF-NEG",
    "ssim": "SSIM",
    "xpsnr": "XPSNR",
    "psnr_y": "PSNR-Y",
    "psnr_uv": "PSNR-UV",
    "pspnr": "PSPNR",
}
CAPTION = (
    "Each metric gives the change in bytes at equal quality: negative is a saving. Perceptual is "
    "the mean of VMAF-NEG, SSIM and XPSNR; under 1% is noise. "
    "Worst blocks are the 2% with the most visible error; there, under 3% is noise."
)
# A sweep with more choices than this has a row for each, and only these metrics fit beside it.
_MOST_COLUMNS = 4
_SWEEP_METRICS = ("perceptual", "ssimu2", "spots")


def legend(comparison: Comparison) -> list[str]:
    """The settings, the stages where a choice's name does not say, and what the rivals rest on."""
    lines = []
    for saving in comparison.mean:
        applied = ",".join(saving.stages) or "none"
        if saving.name.partition(" --")[0] != applied:
            lines.append(f"{saving.name}: stages {', '.join(saving.stages) or 'none'}")
    if rivals := comparison.rivals:
        shots = "1 shot" if rivals.shots == 1 else f"{rivals.shots} shots"
        sampled = " of the sample" if any(clip.sampled for clip in comparison.clips) else ""
        lines.append(
            f"The target's rivals are judged on {shots}{sampled}, {Viewing().describe()}. "
            "The CRF as safe is the highest at which no shot is worse than the target's worst."
        )
    if comparison.codecs:
        lines.append("Each codec has its default preset, and none of your rate settings.")
    if comparison.reused:
        lines.append(
            f"{comparison.reused} measurements, with their times, are from earlier runs; "
            "--no-reuse makes them again."
        )
    return [f"Settings: {comparison.settings}", *lines]


def commands(comparison: Comparison) -> list[tuple[str, str]]:
    """Those that pay, each with what it is for."""
    both = {
        "To keep your quality:": comparison.command,
        "For a difference that half of the viewers can tell:": comparison.target_command,
    }
    return [(purpose, command) for purpose, command in both.items() if command]


def _percent(rate: float | None) -> str:
    return "n/a" if rate is None else f"{rate:+.1f}%"


def _sweep_table(title: str, savings: Sequence[Saving]) -> list[list[str]]:
    rows = [[title, "Bytes", *(LABELS[metric] for metric in _SWEEP_METRICS)]]
    for saving in savings:
        rates = [saving.bytes_change, *(saving.bd_rate[metric] for metric in _SWEEP_METRICS)]
        rows.append([saving.name, *map(_percent, rates)])
    return rows


def _table(title: str, savings: Sequence[Saving]) -> list[list[str]]:
    if len(savings) > _MOST_COLUMNS:
        return _sweep_table(title, savings)
    rows = [[title, *(saving.name for saving in savings)]]
    if savings[0].bytes_change is not None:
        rows.append(["Bytes at your settings", *(_percent(s.bytes_change) for s in savings)])
    for metric, label in LABELS.items():
        rows.append([label, *(_percent(saving.bd_rate[metric]) for saving in savings)])
    return [*rows, ["Wall time", *(f"{saving.time_ratio:.2f}×" for saving in savings)]]


def _rival_row(name: str, rival: Rival | None) -> list[str]:
    if rival is None:
        return [name, *["n/a"] * 4]
    scores = f"{rival.jnd:.2f}", f"{rival.worst_shot_jnd:.2f}"
    return [name, f"{rival.crf:g}", *scores, f"{rival.bytes_change:+.1f}%"]


def _rivals_table(rivals: Rivals) -> list[list[str]]:
    return [
        ["The target and its rivals", "CRF", "JND", "Worst shot", "Target's bytes"],
        ["--target jnd", "", f"{rivals.jnd:.2f}", f"{rivals.worst_shot_jnd:.2f}", ""],
        _rival_row("Plain, as safe", rivals.as_safe),
        _rival_row("Plain, of the same size", rivals.same_size),
    ]


def _codecs_table(codecs: Sequence[CodecCost]) -> list[list[str]]:
    rows = [["Under --target jnd", "Video", "CPU time", "JND", "VMAF"]]
    for cost in codecs:
        costs = format_size(cost.bytes), clock(cost.cpu_seconds)
        rows.append([f"--codec {cost.codec}", *costs, f"{cost.jnd:.2f}", f"{cost.vmaf:.1f}"])
    return rows


def summary_tables(comparison: Comparison) -> list[list[list[str]]]:
    """A table for each clip, then the means.

    The target's rivals and the codecs come last.
    """
    tables = [
        _table(clip.source.name + (" (sampled)" if clip.sampled else ""), clip.outcomes)
        for clip in comparison.clips
    ]
    if len(tables) > 1:
        tables.append(_table("All, by bytes", comparison.mean))
    if comparison.rivals:
        tables.append(_rivals_table(comparison.rivals))
    if comparison.codecs:
        tables.append(_codecs_table(comparison.codecs))
    return tables
