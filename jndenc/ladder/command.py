"""The command with which ffmpeg alone makes much the same ladder."""

from collections.abc import Sequence
from pathlib import Path

from jndenc import ffmpeg
from jndenc.engine.plan import EncodePlan
from jndenc.ffmpeg import graph_text
from jndenc.ladder import names
from jndenc.ladder.result import Rung
from jndenc.ladder.tracks import Tracks
from jndenc.media.source import Source
from jndenc.rc.reencoding import PEAK_RATIO


def _rung_options(plan: EncodePlan, rung: Rung, seconds: float) -> dict[str, str]:
    options = {"c": plan.codec, **plan.options, "crf": f"{rung.crf:g}"}
    # A VBV lets a segment have its rate and a whole buffer more.
    cap = round(PEAK_RATIO * rung.bitrate / 1000 / (1 + 1 / 4)) + 1
    options |= {"maxrate": f"{cap}k", "bufsize": f"{round(cap * seconds / 4) + 1}k"}
    return options | ({"tag": plan.encoder.quicktime_tag} if plan.encoder.quicktime_tag else {})


def _muxer_arguments(rungs: Sequence[range], sounds: int, seconds: float, out: Path) -> list[str]:
    """`rungs` has the numbers of each codec's. Each of their key frames begins a segment."""
    sets = [f"seg_duration=0.01,streams={','.join(map(str, group))}" for group in rungs]
    sets += [f"streams={rungs[-1].stop + number}" for number in range(sounds)]
    sets = [f"id={number},{text}" for number, text in enumerate(sets)]
    arguments = ["-f", "dash", "-dash_segment_type", "mp4", "-adaptation_sets", " ".join(sets)]
    arguments += ["-seg_duration", f"{1.5 * seconds:g}", "-hls_playlist", "1"]
    arguments += ["-init_seg_name", names.HEADER, "-media_seg_name", names.SEGMENT]
    # The muxer knows a folder only by forward slashes, and else writes to the working folder.
    return [*arguments, (out.absolute() / names.MANIFEST).as_posix()]


def plain_command(
    video: Source,
    codecs: Sequence[tuple[str | None, EncodePlan, Sequence[Rung]]],
    tracks: Tracks,
    seconds: float,
    out: Path,
) -> tuple[str, ...]:
    """Each codec has the filters that come before the scaling. `seconds` is a segment's length."""
    chains = []
    outputs = []
    groups: list[range] = []
    for graph, plan, rungs in codecs:
        first = groups[-1].stop if groups else 0
        groups.append(range(first, first + len(rungs)))
        split = f"format={plan.working.pix_fmt},split={len(rungs)}"
        chains.append(
            f"[0:{video.stream.index}]" + graph_text.between("null", graph or "null", split)
        )
        chains[-1] += "".join(f"[whole{number}]" for number in groups[-1])
        for number, rung in zip(groups[-1], rungs, strict=True):
            # ffmpeg's scaling keeps the shape exactly, through the sample aspect.
            scale = f"scale={rung.width}:{rung.height}:flags=lanczos"
            chains.append(f"[whole{number}]{scale}[rung{number}]")
            options = _rung_options(plan, rung, seconds)
            outputs += ["-map", f"[rung{number}]", *ffmpeg.as_arguments(options, f"v:{number}")]
    for number, (_, mapped) in enumerate(tracks.sounds, groups[-1].stop):
        outputs += ["-map", f"0:{mapped.stream.index}", *mapped.arguments(number)]
    outputs += _muxer_arguments(groups, len(tracks.sounds), seconds, out)
    return "ffmpeg", *video.input_arguments(), "-filter_complex", ";".join(chains), *outputs
