from fractions import Fraction

import numpy as np
import pytest
from support import codes, make_clip, qp_maps, read_plane, texture, write_y4m

import jndenc
from jndenc import ffmpeg
from jndenc.core.frame import Frame
from jndenc.encoders import regions
from jndenc.engine.encoding.piping import to_ffmpeg
from jndenc.engine.encoding.sink import Sink
from jndenc.engine.plan import EncodePlan
from jndenc.media.formats import VideoFormat

CHECKERS = (np.indices((4, 4)).sum(axis=0) % 2).repeat(2, 0).repeat(2, 1).astype(bool)
SIGMOID = jndenc.Processing(stages="qp-sigmoid")


def encode_checkers(path, name, depth):
    pix_fmt = "yuv420p" if depth == 8 else "yuv420p10le"
    video = VideoFormat(128, 128, pix_fmt, Fraction(1, 25), Fraction(25))
    plan = EncodePlan(name, {"crf": "20"}, video, processing=SIGMOID)
    lumas = [codes(texture(128, 128, seed, blur=0.6, contrast=25), depth) for seed in range(4)]
    chroma = codes(np.full((64, 64), 128), depth)

    def command(stream):
        return [*ffmpeg.QUIET, *stream.input_arguments(), "-c", "copy", str(path)]

    with Sink(plan, to_ffmpeg(command, "testing")) as writer:
        for index, luma in enumerate(lumas):
            offsets = np.where(CHECKERS ^ (index % 2 == 1), 6, -6).astype(np.float32)
            writer.write(Frame((luma, chroma, chroma), depth, index, 1, qp_offsets=offsets))
        writer.finish()
    return np.array(lumas)


def contrasts(maps):
    """Per frame, the mean where that frame's offset is +6 minus the mean where it is −6."""
    return [(m[CHECKERS].mean() - m[~CHECKERS].mean()) * (-1) ** i for i, m in enumerate(maps)]


@pytest.mark.parametrize("depth", [8, 10])
def test_each_frames_offsets_reach_x264(tmp_path, depth):
    encode_checkers(tmp_path / "a.mkv", "libx264", depth)
    np.testing.assert_allclose(contrasts(qp_maps(tmp_path / "a.mkv")), 12, atol=1)


@pytest.mark.parametrize("depth", [8, 10])
def test_each_frames_offsets_reach_x265(tmp_path, depth):
    source = encode_checkers(tmp_path / "a.mkv", "libx265", depth)
    errors = (read_plane(tmp_path / "a.mkv") - source) ** 2
    assert min(contrasts(np.log2(errors.reshape(4, 8, 16, 8, 16).mean(axis=(2, 4))))) > 2


def test_the_stages_map_is_what_x264_applies(tmp_path):
    ramp = np.linspace(-110, 60, 128)
    frames = [texture(seed=seed, blur=0.6, contrast=8) + ramp for seed in range(2)]
    source = write_y4m(tmp_path / "in.y4m", frames)
    jndenc.export_qp(source, processing=SIGMOID, offsets=tmp_path / "map.npy")
    jndenc.encode(source, tmp_path / "a.mkv", processing=SIGMOID)
    jndenc.encode(source, tmp_path / "b.mkv", processing=jndenc.Processing(stages="none"))
    applied = qp_maps(tmp_path / "a.mkv")[0] - qp_maps(tmp_path / "b.mkv")[0]
    assert np.corrcoef(applied.ravel(), np.load(tmp_path / "map.npy")[0].ravel())[0, 1] > 0.9


@pytest.mark.parametrize(
    ("settings", "works"),
    [
        ({"preset": "ultrafast"}, False),
        ({"preset": "ultrafast", "params": "aq-mode=1"}, True),
        ({"params": "qp=25"}, False),
        ({"params": "aq-mode=0"}, False),
        ({"params": "aq-strength=0"}, True),
        ({"params": "aq-strength=0:mbtree=0"}, False),
        ({"codec": "x265", "preset": "ultrafast"}, False),
        ({"codec": "x265", "preset": "superfast"}, False),
        ({"codec": "x265", "preset": "superfast", "params": "aq-mode=1"}, True),
        ({"codec": "x265", "params": "qp=25"}, False),
        ({"codec": "x265", "params": "aq-mode=0"}, False),
        ({"codec": "x265", "params": "hevc-aq=1"}, False),
        ({"codec": "x265", "params": "aq-strength=0"}, True),
        ({"codec": "x265", "params": "aq-strength=0:cutree=0"}, False),
        ({"codec": "mpeg4"}, False),
    ],
    ids=str,
)
def test_offsets_take_effect_or_are_reported(clip, tmp_path, settings, works):
    if "codec" not in settings:
        settings = settings | {"params": settings.get("params", "") + ":cpu-independent=1"}
    encoder = jndenc.Encoder(**settings)
    result = jndenc.encode(clip, tmp_path / "a.mkv", encoder, SIGMOID)
    jndenc.encode(clip, tmp_path / "b.mkv", encoder, jndenc.Processing(stages="none"))
    changed = not np.array_equal(read_plane(tmp_path / "a.mkv"), read_plane(tmp_path / "b.mkv"))
    warned = any("qp-sigmoid is not applied" in warning for warning in result.warnings)
    assert (changed, bool(result.stages), warned) == (works, works, not works)


def test_interlaced_x264_is_reported(tmp_path):
    source = make_clip(tmp_path / "in.mkv", "-vf", "setfield=tff", "-flags", "+ildct")
    result = jndenc.encode(source, tmp_path / "out.mkv", processing=SIGMOID)
    assert not result.stages and "interlaced" in result.warnings[0]


def test_interlaced_x265_gets_the_tree_under_a_cap(tmp_path):
    source = make_clip(tmp_path / "in.mkv", "-vf", "setfield=tff", "-flags", "+ildct")
    encoder = jndenc.Encoder(codec="x265", params="vbv-maxrate=200:vbv-bufsize=400")
    assert "qp-tree" in jndenc.encode(source, tmp_path / "out.mkv", encoder).stages


@pytest.mark.parametrize("words", [6, 7, 8])
def test_an_unknown_record_layout_is_never_written(words):
    memory = np.zeros((7, words), np.int32)
    with pytest.raises(jndenc.EncoderError, match="unknown way"):
        regions.checked_records(memory.ctypes.data, memory.nbytes, 4)
