"""Refit the two models of an encoder's bits. Without --write, nothing is changed."""

import dataclasses
from pathlib import Path

import av
import numpy as np
from scipy.optimize import least_squares

import jndenc
from jndenc.analysis.frames import analyse
from jndenc.analysis.samples import take_samples
from jndenc.calibration import load_calibration
from jndenc.calibration.values import FrameBits, Rate
from jndenc.core.streaming import neighbourhoods
from jndenc.encoders import find_encoder
from jndenc.media.source import Source
from jndenc.rc import cap, quantiser
from scripts import common

CRFS = (19, 24, 29, 35)


def observe(clip, codec):
    """Each frame's samples, and the bits of the clip's plain encode at each CRF."""
    with Source(clip) as video:
        frames = analyse(video.frames(video.format))
        samples = [take_samples(*near) for near in neighbourhoods(frames, 1, 0)]
    output = common.scratch("out.mkv")
    plain = jndenc.Processing(stages="none")
    encoders = [jndenc.Encoder(codec=codec, crf=crf, audio="none") for crf in CRFS]
    results = [jndenc.encode(clip, output, encoder, plain, overwrite=True) for encoder in encoders]
    return samples, [8 * result.bytes for result in results]


def crf_misses(logarithms, observed):
    """The CRF that the model gives for each plain encode's size, minus the true one."""
    found = []
    for samples, sizes in observed:
        bits = sum(quantiser.frame_bits(sample, Rate(*np.exp(logarithms))) for sample in samples)
        found.append(np.interp(-np.log(sizes), -np.log(bits), quantiser.CRFS) - CRFS)
    return np.ravel(found)


def bitrate(
    clips: list[Path], left_out: list[Path] | None = None, codec: str = "x264", write: bool = False
):
    """The model by which a bitrate becomes a CRF."""
    name = find_encoder(codec).calibration
    fitted = common.in_parallel(observe, [(clip, codec) for clip in clips])
    checked = common.in_parallel(observe, [(clip, codec) for clip in left_out or []])
    start = np.log(dataclasses.astuple(load_calibration(name).rate))
    best = least_squares(crf_misses, start, diff_step=0.01, args=[fitted]).x
    for title, observed in (("fitted", fitted), ("left out", checked)):
        if observed:
            print(f"{title}: {np.sqrt(np.mean(crf_misses(best, observed) ** 2)):.1f} CRF rms")
    common.report_fit(name, {"rate": vars(Rate(*common.significant(np.exp(best))))}, write)


def sized_frames(clip, codec, crf):
    """Each frame's node, its blocks' QPs, and the bits that it took."""
    output = common.scratch("out.mkv")
    frames = common.recorded_encode(clip, output, jndenc.Encoder(codec=codec, crf=crf))
    with av.open(str(output)) as container:
        shown = sorted((p.pts, 8 * p.size) for p in container.demux(video=0) if p.size)
    return [(node, crf + node.aq + offsets, shown[node.number][1]) for node, offsets in frames]


def buffer(clips: list[Path], codec: str = "x265", write: bool = False):
    """The model of each frame's bits, by which a rate cap is planned."""
    name = find_encoder(codec).calibration
    encodes = [(clip, codec, crf) for clip in clips for crf in CRFS[1:]]
    frames = [frame for found in common.in_parallel(sized_frames, encodes) for frame in found]
    sizes = np.array([bits for *_, bits in frames])
    # The buffer feels the large frames most.
    weights = np.sqrt(sizes / sizes.mean())

    def misses(logarithms):
        model = FrameBits(*np.exp(logarithms))
        predicted = [cap.frame_bits(node, qps, model)[0] for node, qps, _ in frames]
        return weights * np.log(predicted / sizes)

    start = np.log(dataclasses.astuple(load_calibration(name).frame_bits))
    best = least_squares(misses, start, diff_step=0.01, loss="soft_l1", max_nfev=12)
    factor = np.exp(np.median(np.abs(best.fun / weights)))
    print(f"a frame's bits are missed by a factor of {factor:.2f}")
    model = FrameBits(*common.significant(np.exp(best.x)))
    common.report_fit(name, {"frame_bits": vars(model)}, write)


if __name__ == "__main__":
    common.run_script(__doc__, bitrate, buffer)
