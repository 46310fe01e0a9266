"""A comparison in words and in rows of text."""

from collections.abc import Sequence

from jndenc.reports.compare_result import Comparison, Saving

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
    "The rows from Perceptual to PSPNR give the change in bytes at equal quality by that metric: "
    "negative is a saving. Perceptual is the mean of VMAF-NEG, SSIM and XPSNR; under 1% is "
    "noise. "
    "Worst blocks are the 2% with the most visible error; there, under 3% is noise."
)


def legend(comparison: Comparison) -> list[str]:
    """The settings, and the stages that took effect in each column."""
    lines = [
        f"{saving.name}: stages {', '.join(saving.stages) or 'none'}" for saving in comparison.mean
    ]
    return [f"Settings: {comparison.settings}", *lines]


def commands(comparison: Comparison) -> list[tuple[str, str]]:
    """Those that pay, each with what it is for."""
    both = {
        "To keep your quality:": comparison.command,
        "For a difference that half of the viewers can tell:": comparison.target_command,
    }
    return [(purpose, command) for purpose, command in both.items() if command]


def _table(title: str, savings: Sequence[Saving]) -> list[list[str]]:
    rows = [[title, *(saving.name for saving in savings)]]
    if savings[0].bytes_change is not None:
        rows.append(
            ["Bytes at your settings", *(f"{saving.bytes_change:+.1f}%" for saving in savings)]
        )
    for metric, label in LABELS.items():
        rates = (saving.bd_rate[metric] for saving in savings)
        rows.append([label, *("n/a" if rate is None else f"{rate:+.1f}%" for rate in rates)])
    return [*rows, ["Wall time", *(f"{saving.time_ratio:.2f}×" for saving in savings)]]


def summary_tables(comparison: Comparison) -> list[list[list[str]]]:
    """A table for each clip, then the means: a row per metric, a column per choice of stages."""
    tables = [
        _table(clip.source.name + (" (sampled)" if clip.sampled else ""), clip.outcomes)
        for clip in comparison.clips
    ]
    return [*tables, _table("All, by bytes", comparison.mean)] if tables[1:] else tables
