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
    "Figures are BD-rates against plain ffmpeg with the same settings: negative is a saving at "
    "equal quality. Perceptual is the mean of VMAF-NEG, SSIM and XPSNR; under 1% is noise. "
    "Worst blocks are the 2% with the most visible error; there, under 3% is noise."
)


def column_names(savings: Sequence[Saving]) -> list[str]:
    return [f"jndenc {n + 1}" for n in range(len(savings))] if savings[1:] else ["jndenc"]


def legend(comparison: Comparison) -> list[str]:
    """The stages behind each column."""
    named = zip(column_names(comparison.mean), comparison.mean, strict=True)
    return [f"{name}: stages {', '.join(saving.stages) or 'none'}" for name, saving in named]


def _table(title: str, savings: Sequence[Saving]) -> list[list[str]]:
    rows = [[title, *column_names(savings)]]
    for metric, label in LABELS.items():
        rates = (saving.bd_rate[metric] for saving in savings)
        rows.append([label, *("n/a" if rate is None else f"{rate:+.1f}%" for rate in rates)])
    return [*rows, ["Time", *(f"{saving.time_ratio:.2f}×" for saving in savings)]]


def summary_tables(comparison: Comparison) -> list[list[list[str]]]:
    """A table for each clip, then the means: a row per metric, a column per choice of stages."""
    tables = [
        _table(clip.source.name + (" (sampled)" if clip.sampled else ""), clip.outcomes)
        for clip in comparison.clips
    ]
    return [*tables, _table("Mean", comparison.mean)] if tables[1:] else tables


def _bits(rate: float, noise: float) -> str:
    if abs(rate) < noise:
        return "about as many bits"
    return f"{abs(rate):.0f}% {'fewer' if rate < 0 else 'more'} bits"


def verdict(comparison: Comparison) -> str:
    """One sentence on the first choice of stages."""
    mean, spots = (comparison.mean[0].bd_rate[metric] for metric in ("perceptual", "spots"))
    if mean is None:
        return "No saving could be measured; the warnings say why."
    worst = "" if spots is None else f", and {_bits(spots, 3)} judged by the worst blocks"
    name = column_names(comparison.mean)[0]
    return f"Against plain ffmpeg at equal quality, {name} needs {_bits(mean, 1)}{worst}."
