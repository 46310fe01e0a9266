"""A comparison's answer to its user: does jndenc pay here, and with which command?"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jndenc.core import system
from jndenc.core.declaration import settings_of
from jndenc.core.sizes import format_size
from jndenc.core.viewing import Viewing
from jndenc.core.wording import clock
from jndenc.reports.compare_result import CodecCost, Comparison, Rival, Rivals, Saving
from jndenc.settings import Encoder, Processing

# In percent. Smaller changes are noise.
_NOISE = 1.0


def flags_of(record: Any) -> list[str]:
    """The words that give a command this record's settings."""
    words = []
    for setting in settings_of(type(record)):
        value = getattr(record, setting.field)
        if value == setting.default:
            continue
        if setting.field == "stages":
            own = record.own_stages
            names = (own[n].flag_text if n in own else n for n in record.stage_names)
            value = ",".join(names) or "none"
        text = f"{value:.10g}" if isinstance(value, float) else getattr(value, "name", value)
        words += [setting.flag, str(text)]
    return words


def choice_names(choices: Sequence[Processing]) -> list[str]:
    """Each choice's stages, and those of its other settings in which the choices differ."""
    others = [flags_of(replace(choice, stages=None)) for choice in choices]
    differ = any(words != others[0] for words in others)
    names = []
    for choice, words in zip(choices, others, strict=True):
        stages = "default" if choice.stages is None else ",".join(choice.stage_names) or "none"
        names.append(" ".join([stages, *(words if differ else ())]))
    return names


def encode_words(source: Path, encoder: Encoder) -> list[str]:
    output = source.with_name(f"{source.stem}-small.{'webm' if 'vp' in encoder.codec else 'mp4'}")
    return ["encode", str(source), str(output), *flags_of(encoder)]


def _rank(saving: Saving) -> float:
    rate = saving.bd_rate["perceptual"]
    return (saving.bytes_change or 0) if rate is None else rate


def _change(comparison: Comparison, percent: float, cpu_ratio: float) -> str:
    size = format_size(round(comparison.plain_bytes * abs(percent) / 100))
    verb = "saves" if percent < 0 else "adds"
    time = clock(comparison.plain_cpu_seconds * cpu_ratio)
    return f"{verb} {size} ({percent:+.1f}%), and takes {time} of CPU time ({cpu_ratio:.1f}×)"


def _on_the_stages(comparison: Comparison, best: Saving) -> tuple[list[str], bool]:
    """Sentences, and whether the stages pay."""
    assert best.bytes_change is not None and best.cpu_ratio is not None
    with_which = f" with {best.name}" if best.name != "default" else ""
    change = _change(comparison, best.bytes_change, best.cpu_ratio)
    sentences = [f"Putting jndenc in{with_which} {change}."]
    rate = best.bd_rate["perceptual"]
    if rate is None:
        return [*sentences, "Whether the quality is equal could not be measured."], False
    if rate > -_NOISE:
        verdict = f"At equal quality it needs {rate:+.1f}% bytes, so jndenc does not pay here."
        return [*sentences, verdict], False
    gain = ", so here the gain is quality and not size" if best.bytes_change > -_NOISE else ""
    return [*sentences, f"At equal quality it needs {-rate:.0f}% fewer bits{gain}."], True


def _on_the_safe_crf(safe: Rival) -> str:
    start = f"Plain CRF {safe.crf:g} keeps every shot as good as the target's worst"
    if safe.bytes_change < -_NOISE:
        return f"{start}; against that, the target saves {-safe.bytes_change:.0f}%."
    return f"{start}; against that, the target saves nothing ({safe.bytes_change:+.1f}%)."


def _on_the_rivals(rivals: Rivals) -> list[str]:
    """Raising the CRF saves bytes too, so the user's own settings alone flatter the target."""
    sentences = [_on_the_safe_crf(rivals.as_safe)] if rivals.as_safe else []
    if equal := rivals.same_size:
        sentences.append(
            f"Plain CRF {equal.crf:g} has the target's size, with a worst shot of "
            f"{equal.worst_shot_jnd:.2f} JND against {rivals.worst_shot_jnd:.2f}."
        )
    return sentences


def _on_the_target(comparison: Comparison) -> tuple[list[str], bool]:
    found = comparison.target
    if found is None:
        return [], False
    sentence = (
        f"With --target jnd it {_change(comparison, found.bytes_change, found.cpu_ratio)}. That is "
        f"at a lower quality: {found.jnd:.2f} JND against {found.plain_jnd:.2f}, and VMAF "
        f"{found.vmaf:.1f} against {found.plain_vmaf:.1f}. At 1 JND, half of the viewers can tell "
        f"the difference {Viewing().describe()}."
    )
    if found.bytes_change < min(0, *(s.bytes_change or 0 for s in comparison.mean)) - 3 * _NOISE:
        rivals = _on_the_rivals(comparison.rivals) if comparison.rivals else []
        return [sentence, *rivals], True
    note = f"--target jnd would add little: plain ffmpeg's encode scores {found.plain_jnd:.2f} JND."
    return [note], False


def _on_the_codecs(codecs: Sequence[CodecCost]) -> list[str]:
    """The smallest, against the first."""
    if len(codecs) < 2:
        return []
    first = codecs[0]
    best = min(codecs, key=lambda cost: cost.bytes)
    saving = 100 * (1 - best.bytes / first.bytes)
    slower = best.cpu_seconds / first.cpu_seconds
    if saving < 3 * _NOISE:
        return [f"Under --target jnd, no other codec would be much smaller than {first.codec}."]
    return [
        f"Under --target jnd, --codec {best.codec} would be the smallest: "
        f"{format_size(best.bytes)} in {clock(best.cpu_seconds)} of CPU time. "
        f"That is {saving:.0f}% less than {first.codec}, in {slower:.1f}× its time."
    ]


def advised(
    comparison: Comparison, choices: Sequence[Processing], words: Sequence[str]
) -> Comparison:
    """Add the `verdict` and the commands. `words` are the user's job, as a jndenc command."""

    def command(choice: Processing, *more: str) -> str:
        # The wrapper takes its own options before ffmpeg's.
        at = 1 if words[0] == "ffmpeg" else len(words)
        return system.for_shell(["jndenc", *words[:at], *flags_of(choice), *more, *words[at:]])

    best, choice = min(zip(comparison.mean, choices, strict=True), key=lambda pair: _rank(pair[0]))
    stages, pays = _on_the_stages(comparison, best)
    target, target_pays = _on_the_target(comparison)
    files = "this file" if len(comparison.clips) == 1 else f"these {len(comparison.clips)} files"
    plain = (
        f"Plain ffmpeg makes {format_size(comparison.plain_bytes)} of video from {files}, "
        f"in {clock(comparison.plain_cpu_seconds)} of CPU time."
    )
    keep = [] if pays or target_pays else ["Keep plain ffmpeg."]
    return replace(
        comparison,
        verdict=(plain, *stages, *target, *keep, *_on_the_codecs(comparison.codecs)),
        command=command(choice) if pays else None,
        target_command=command(choices[0], "--target", "jnd") if target_pays else None,
    )
