"""The command with which ffmpeg alone makes much the same ladder."""

from collections.abc import Sequence
from pathlib import Path

from jndenc import ffmpeg
from jndenc.engine.plan import EncodePlan
from jndenc.ffmpeg import graph_text
from jndenc.ladder import names
from jndenc.ladder.result import Rung
from jndenc.ladder.segments import muxer_arguments
from jndenc.ladder.tracks import Tracks
from jndenc.media.source import Source
from jndenc.rc.reencoding import PEAK_RATIO


def plain_command(
    video: Source,
    graph: str | None,
    plan: EncodePlan,
    rungs: Sequence[Rung],
    tracks: Tracks,
    seconds: float,
    out: Path,
) -> tuple[str, ...]:
    """`graph` comes before the scaling, and `seconds` is the length of a segment."""
    split = f"format={plan.working.pix_fmt},split={len(rungs)}"
    chains = [f"[0:{video.stream.index}]" + graph_text.between("null", graph or "null", split)]
    chains[0] += "".join(f"[whole{number}]" for number in range(len(rungs)))
    outputs = []
    for number, rung in enumerate(rungs):
        scale = f"scale={rung.width}:{rung.height}:flags=lanczos"
        chains.append(f"[whole{number}]{scale}[rung{number}]")
        # A VBV lets a segment have its rate and a whole buffer more.
        cap = round(PEAK_RATIO * rung.bitrate / 1000 / (1 + 1 / 4)) + 1
        rates = {"crf": f"{rung.crf:g}", "maxrate": f"{cap}k"}
        rates["bufsize"] = f"{round(cap * seconds / 4) + 1}k"
        outputs += ["-map", f"[rung{number}]", *ffmpeg.as_arguments(rates, f"v:{number}")]
    shared = {"c": plan.codec} | {k: v for k, v in plan.options.items() if k != "crf"}
    if plan.encoder.quicktime_tag:
        shared["tag"] = plan.encoder.quicktime_tag
    outputs += ffmpeg.as_arguments(shared, "v")
    for number, mapped in enumerate(tracks.sounds, len(rungs)):
        outputs += ["-map", f"0:{mapped.stream.index}", *mapped.arguments(number)]
    manifest = str(out.absolute() / names.MANIFEST)
    # ffmpeg's scaling keeps the shape exactly, through the sample aspect, so one set takes all.
    outputs += muxer_arguments([range(len(rungs))], len(tracks.sounds), seconds, manifest)
    return "ffmpeg", *video.input_arguments(), "-filter_complex", ";".join(chains), *outputs
