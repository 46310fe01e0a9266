"""Compare encoders with each other, and with what jndenc adds to those that take no offsets."""

from pathlib import Path

import numpy as np

import jndenc
from jndenc.core.streaming import one_core
from jndenc.encoders import find_encoder
from jndenc.measure.scores import score
from jndenc.media.source import Source
from jndenc.scoring import SCORE
from scripts import common

CODECS = ("x264", "x265", "libsvtav1")
# Bytes fall as this power of the score.
POWER = 0.8
METRICS = (*common.MEANS, "spots")
CROP = "scale=640:360:force_original_aspect_ratio=increase,crop=640:360,format=yuv420p"


def target(clips: list[Path], satisfied: float = 90):
    """The bytes and the CPU time that x264, x265 and SVT-AV1 take for one JND target.

    Encodes land at different scores, so bytes are brought to the target by the usual slope.
    """
    aim = SCORE.jnd_for_satisfied(satisfied)
    output = common.scratch("out.mkv")
    for clip in clips:
        common.print_row(clip.stem, ["bytes, %", "CPU time", "JND", "worst spot", "VMAF"])
        for codec in CODECS:
            options = "--overwrite", "--audio", "none", "--codec", codec, "--satisfied", satisfied
            cpu = common.run(common.JNDENC, "encode", clip, output, *options).cpu
            found = jndenc.score(clip, output)
            size = output.stat().st_size * (found.jnd / aim) ** POWER
            if codec == "x264":
                x264_size = size
                x264_cpu = cpu
            costs = 100 * (size / x264_size - 1), cpu / x264_cpu
            common.print_row(f"  {codec}", [*costs, found.jnd, found.worst_jnd, found.vmaf], ".2f")


def scored(source, output):
    """With the signs that make higher better."""
    with one_core(), Source(source) as video:
        found = score(source, output, METRICS, 5, [SCORE.metric(video.format)], 4)
    return found | {name: -np.log(found[name]) for name in ("jnd", "worst_jnd")}


def gain_on(clip, codec, preset, crf, stages):
    """The logarithms of the bytes over plain ffmpeg's: at equal quality, and at the same CRF."""
    source = common.scratch("in.y4m")
    output = common.scratch("out.mkv")
    common.ffmpeg("-i", clip, "-frames:v", 65, "-vf", CROP, source)
    encoder = find_encoder(codec)
    curve = []
    for step in (4, 0, -4):
        options = encoder.options_for(preset, crf + round(step / encoder.crf_scale.slope), None, "")
        common.ffmpeg(
            "-i", source, "-c:v", encoder.name, *jndenc.ffmpeg.as_arguments(options), output
        )
        curve.append(scored(source, output))
    settings = jndenc.Encoder(codec=codec, preset=preset, crf=crf), jndenc.Processing(stages=stages)
    jndenc.encode(source, output, *settings, overwrite=True)
    ours = scored(source, output)
    savings = [common.saving(curve, ours, name) for name in ("jnd", "worst_jnd", *METRICS)]
    return np.log([*(1 + np.array(savings) / 100), ours["bytes"] / curve[1]["bytes"]])


def gain(
    clips: list[Path], codec: str = "av1", preset: str = "8", crf: int = 40, stages: str = "none"
):
    """What `jndenc encode` gains over plain ffmpeg at a CRF, in percent, on 65 frames at 640×360.

    With SVT-AV1 and no stages, that is what jndenc's own settings for it gain.
    """
    rows = common.in_parallel(gain_on, [(clip, codec, preset, crf, stages) for clip in clips])
    common.print_row("", ["jnd", "worst_jnd", *METRICS, "bytes"])
    common.print_row("mean", 100 * np.expm1(np.mean(rows, axis=0)))
    common.print_row("worst", 100 * np.expm1(np.max(rows, axis=0)))


if __name__ == "__main__":
    common.run_script(__doc__, target, gain)
