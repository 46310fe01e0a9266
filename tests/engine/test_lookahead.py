"""The default stages, through real encodes."""

import itertools
import re
from fractions import Fraction

import av
import numpy as np
import pytest
from support import (
    codes,
    decode,
    frame_types,
    qp_maps,
    read_plane,
    run_ffmpeg,
    shots,
    stream_settings,
    texture,
    write_y4m,
)

import jndenc
from jndenc import Encoder, Processing
from jndenc.core.frame import Frame
from jndenc.engine.plan import plan_encode, plan_from_options
from jndenc.engine.stages.pipeline import apply_stages
from jndenc.media.formats import VideoFormat
from jndenc.media.source import Source
from jndenc.metrics.local import block_errors, worst_blocks

DEFAULT = ("reference", "qp-tree", "qp-guard")
VIDEO = VideoFormat(128, 96, "yuv420p", Fraction(1, 25), Fraction(25))
TASTE = re.compile(
    "psy.*|aq.*|trellis|subme|ref|keyint.*|deblock|chroma_qp_offset|rd|me|crf|scenecut"
)


@pytest.fixture(scope="module")
def edited(tmp_path_factory):
    return write_y4m(tmp_path_factory.mktemp("edited") / "edited.y4m", shots([40, 33]))


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """A small, restless subject in the middle of a still background."""
    frames = np.array([texture(192, 256, contrast=20)] * 30)
    for n, frame in enumerate(frames):
        frame[80:112, 112:144] = texture(32, 32, seed=n + 1, contrast=20)
    return write_y4m(tmp_path_factory.mktemp("subject") / "subject.y4m", frames)


def both(source, folder, *options):
    """Run one command plain and wrapped."""
    plain, ours = folder / "plain.mkv", folder / "ours.mkv"
    command = ["-y", "-v", "error", "-i", str(source), *options]
    run_ffmpeg(*command, plain)
    return plain, ours, jndenc.wrap_ffmpeg([*command, str(ours)])


def keys(path):
    return [n for n, frame in enumerate(decode(path)) if frame.key_frame]


def profile(path):
    with av.open(str(path)) as container:
        context = container.streams.video[0].codec_context
        return context.profile, context.level, context.reorder_depth


@pytest.mark.parametrize("codec", ["x264", "x265"])
@pytest.mark.parametrize("params", ["", "keyint=17:min-keyint=2", "bframes=2:b-pyramid=0"])
def test_the_encoder_codes_the_types_that_were_chosen(edited, tmp_path, capfd, codec, params):
    encoder = Encoder(codec=codec, params=params)
    assert jndenc.encode(edited, tmp_path / "out.mkv", encoder).stages == DEFAULT
    with Source(edited) as video:
        plan = plan_encode(video.format, encoder, Processing())
        staged = apply_stages(
            video.frames(plan.working), plan.working, plan.processing, plan.config
        )
        chosen = "".join(frame.frame_type for frame in staged)
    assert frame_types(tmp_path / "out.mkv") == chosen and chosen[40] == "I"
    assert not capfd.readouterr().err
    with av.open(str(tmp_path / "out.mkv")) as container:
        order = [packet.pts // 40 for packet in container.demux(video=0) if packet.size]
    anchors = [n for n, frame_type in enumerate(chosen) if frame_type != "B"]
    groups = (plan.config.gop.mini_gop(*ends) for ends in itertools.pairwise(anchors))
    assert order == [0, *(frame.number for group in groups for frame in group)]


@pytest.mark.parametrize(
    "options",
    [
        "-c:v libx264",
        "-c:v libx264 -g 25 -sc_threshold 0 -level 3.0 -tune film",
        "-c:v libx264 -profile:v baseline -force_key_frames 0.4,1",
        "-c:v libx264 -preset superfast -tune animation",
        "-c:v libx265 -x265-params keyint=25:scenecut=0:log-level=error",
        "-c:v libx265 -preset ultrafast -x265-params log-level=error",
    ],
)
def test_taste_profile_and_key_frames_are_those_of_plain_ffmpeg(edited, tmp_path, options):
    plain, ours, result = both(edited, tmp_path, *options.split())
    assert result.stages == DEFAULT and not result.warnings
    theirs, found = stream_settings(plain), stream_settings(ours)
    assert all(found[name] == theirs[name] for name in filter(TASTE.fullmatch, theirs))
    assert (profile(ours), keys(ours)) == (profile(plain), keys(plain))


@pytest.mark.parametrize(
    ("options", "kept", "stages"),
    [
        ("-bf 2", "bframes", DEFAULT),
        ("-x264-params b-adapt=0", "bframes b_adapt", DEFAULT),
        ("-sc_threshold 70", "scenecut b_adapt mbtree qcomp", ("temporal",)),
        ("-b-bias 20", "b_bias b_adapt mbtree", ("temporal",)),
        ("-x264-params zones=5,9,b=2", "mbtree qcomp ip_ratio", ("reference",)),
        ("-x264opts no-mbtree", "mbtree qcomp pb_ratio bframes b_adapt", ()),
        ("-qcomp 1", "mbtree qcomp bframes b_adapt", ()),
        ("-tune grain", "mbtree qcomp ip_ratio bframes b_adapt", ()),
        ("-aq-mode 0", "aq mbtree", ("reference",)),
    ],
)
def test_what_the_user_set_stays(edited, tmp_path, options, kept, stages):
    plain, ours, result = both(edited, tmp_path, "-c:v", "libx264", *options.split())
    theirs, found = stream_settings(plain), stream_settings(ours)
    assert [found[name] for name in kept.split()] == [theirs[name] for name in kept.split()]
    assert result.stages == stages and bool(result.warnings) == (len(stages) < 3)


@pytest.mark.parametrize(
    ("options", "defaults"),
    [
        ("-c:v libx264", "-b_strategy 1 -mbtree 1 -qcomp 0.6 -rc-lookahead 40 -sc_threshold 40"),
        ("-c:v libx264 -preset veryfast", "-x264opts rc_lookahead=10:ipratio=1.4:b-adapt=1"),
        ("-c:v libx264 -preset superfast", "-x264-params no-mbtree=1"),
        ("-c:v libx264 -tune zerolatency", "-x264-params rc-lookahead=0:mbtree=0"),
        ("-c:v libx265", "-x265-params b-adapt=2:cutree=1:rc-lookahead=20:qcomp=0.6:pbratio=1.3"),
        ("-c:v libx265 -preset veryfast", "-x265-params b-adapt=0"),
    ],
)
def test_repeating_the_presets_values_changes_nothing(edited, tmp_path, options, defaults):
    def pictures(words):
        output = tmp_path / "out.mkv"
        result = jndenc.wrap_ffmpeg(["-y", "-v", "error", "-i", edited, *words.split(), output])
        assert not [note for note in result.warnings if "reference is not" not in note]
        return read_plane(output)

    assert np.array_equal(pictures(f"{options} {defaults}"), pictures(options))


def test_another_choice_of_b_frames_is_replaced_with_a_warning(edited, tmp_path):
    result = both(edited, tmp_path, "-c:v", "libx264", "-b_strategy", "2")[2]
    assert result.stages == DEFAULT
    assert result.warnings == ("b-adapt=2 has no effect, since jndenc chooses the frame types",)


def test_the_tree_follows_qcomp_and_ipratio(edited, tmp_path):
    def mean_qps(*options):
        plain, ours, result = both(edited, tmp_path, "-c:v", "libx264", *options)
        assert result.stages == DEFAULT and not result.warnings
        return [qp_maps(path)[40].mean() for path in (plain, ours)]

    usual = mean_qps()
    for options in (("-qcomp", "0.8"), ("-x264-params", "ipratio=2")):
        theirs, ours = np.subtract(mean_qps(*options), usual)
        assert abs(theirs) > 0.5 and ours == pytest.approx(theirs, abs=1)


@pytest.mark.parametrize(
    "options",
    [
        "-c:v libx264 -sc_threshold 70",
        "-c:v libx265 -x265-params radl=2:open-gop=0:scenecut=0:keyint=30:min-keyint=30",
        "-c:v libx265 -x265-params zones=5,9,b=2",
        "-c:v libx265 -b:v 200k -maxrate 200k -bufsize 400k",
        "-c:v libx265 -crf 20 -maxrate 200k -bufsize 100k",
    ],
)
def test_the_tree_never_runs_on_types_that_the_encoder_chooses(edited, tmp_path, options):
    command = ["-y", "-v", "error", "-i", edited, *options.split(), tmp_path / "out.mkv"]
    result = jndenc.wrap_ffmpeg(command, Processing(stages="temporal,qp-tree"))
    assert result.stages == ("temporal",) and "qp-tree is not applied" in result.warnings[0]


def test_an_open_gop_for_discs_gets_no_more_key_frames_than_plain(edited, tmp_path):
    options = "-c:v libx264 -g 12 -x264-params bluray-compat=1:open-gop=1"
    plain, ours, _ = both(edited, tmp_path, *options.split())
    assert frame_types(ours).count("I") <= frame_types(plain).count("I")


@pytest.mark.parametrize("preset", ["ultrafast", "superfast", "medium"])
def test_every_preset_gets_a_tree(subject, tmp_path, preset):
    jndenc.encode(
        subject, tmp_path / "out.mkv", Encoder(preset=preset), Processing(stages="qp-tree")
    )
    first = qp_maps(tmp_path / "out.mkv")[0]
    assert np.median(first) < first[5:7, 7:9].mean() - 5


def test_the_guard_protects_a_moving_subject_for_fewer_bits_than_a_lower_crf(subject, tmp_path):
    def encode(stages, crf):
        output, settings = tmp_path / "out.mkv", Processing(stages=stages)
        size = jndenc.encode(subject, output, Encoder(crf=crf), settings, overwrite=True).bytes
        return size, worst_blocks(map(block_errors, read_plane(subject), read_plane(output)))

    (size, score), (other_size, other_score) = encode(None, 28), encode("reference,qp-tree", 26)
    assert size < other_size and score > other_score


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"tune": "zerolatency"}, 0),
        ({"tune": "zerolatency", "b": "100k", "maxrate": "100k", "bufsize": "50k"}, 0),
        ({"rc-lookahead": "10"}, 10),
        ({"rc-lookahead": "30"}, 30),
    ],
)
def test_no_more_frames_are_read_ahead_than_the_user_allows(options, most):
    plan, read = plan_from_options(VIDEO, "libx264", options, Processing()), itertools.count(1)
    grey, taken = np.full((48, 64), 128, np.uint8), [0]

    def frames():
        for luma in shots([60]):
            taken[0] = next(read)
            yield Frame((codes(luma), grey, grey))

    staged = apply_stages(frames(), VIDEO, plan.processing, plan.config)
    assert "qp-guard" in plan.processing.stage_names
    assert max(taken[0] - done for done, _ in enumerate(staged, 1)) <= most


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_a_cap_holds(edited, tmp_path, codec):
    options = "-c:v", codec, "-crf", "8", "-maxrate", "120k", "-bufsize", "180k"
    plain, ours, result = both(edited, tmp_path, *options)
    with av.open(str(ours)) as container:
        sizes = [8 * packet.size for packet in container.demux(video=0)]
    fullness = 0.9 * 180_000
    for size in sizes:
        assert size <= fullness
        fullness = min(fullness - size + 120_000 / 25, 180_000)
    assert result.stages == DEFAULT and ours.stat().st_size > 0.8 * plain.stat().st_size


@pytest.mark.parametrize("stages", [None, "reference,qp-guard"])
def test_under_a_cap_x265_starves_no_frame(tmp_path, stages):
    """A P frame that x265 had not planned would get the highest QP, while the buffer is low."""
    source = write_y4m(tmp_path / "in.y4m", shots([21, 18, 27, 22, 30], 144, 256))
    command = ["-y", "-v", "error", "-i", source, "-c:v", "libx265", "-crf", "16"]
    command += ["-maxrate", "200k", "-bufsize", "400k", "-x265-params", "scenecut=0:keyint=50"]
    run_ffmpeg(*command, tmp_path / "plain.mkv")
    jndenc.wrap_ffmpeg([*command, tmp_path / "ours.mkv"], Processing(stages=stages))
    theirs, ours = (
        np.square(read_plane(tmp_path / name) - read_plane(source)).mean(axis=(1, 2))
        for name in ("plain.mkv", "ours.mkv")
    )
    assert ours.max() < 1.5 * theirs.max() and ours.mean() < 1.1 * theirs.mean()


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_two_passes_hit_their_rate(edited, tmp_path, codec):
    for number in "12":
        command = [
            "-y",
            "-v",
            "error",
            "-i",
            edited,
            "-c:v",
            codec,
            "-b:v",
            "200k",
            "-pass",
            number,
        ]
        command += ["-passlogfile", tmp_path / "log", tmp_path / "out.mkv"]
        assert jndenc.wrap_ffmpeg(command).stages == DEFAULT
    assert (tmp_path / "out.mkv").stat().st_size == pytest.approx(200_000 / 8 * 73 / 25, rel=0.15)


@pytest.mark.parametrize("seed", range(8))
def test_any_size_format_and_length_gets_finite_offsets(seed):
    rng = np.random.default_rng(seed)
    width, height, count = 2 * int(rng.integers(4, 70)), 2 * int(rng.integers(4, 50)), seed**2 + 1
    pix_fmt = ["gray", "yuv420p", "yuv422p10le", "yuv444p"][seed % 4]
    video = VideoFormat(width, height, pix_fmt, Fraction(1, 25), Fraction(25))
    effort = ["fast", "default", "max"][seed % 3]
    plan = plan_encode(video, Encoder(crf=seed * 7 + 1), Processing(effort=effort))
    shapes = video.plane_shapes()
    # Black, white and wild frames in turn.
    levels = [
        [rng.integers(0, 256, s) if n % 7 > 3 else np.full(s, n // 7 % 2 * 255) for s in shapes]
        for n in range(count)
    ]
    frames = [
        Frame(tuple(codes(p, video.depth) for p in f), video.depth, n) for n, f in enumerate(levels)
    ]
    staged = list(apply_stages(frames, video, plan.processing, plan.config))
    assert [frame.pts for frame in staged] == list(range(count))
    for frame in staged:
        assert [plane.shape for plane in frame.planes] == shapes
        assert frame.qp_offsets.shape == (-(-height // 16), -(-width // 16))
        assert np.abs(frame.qp_offsets).max() < 30


def test_a_fade_is_not_taken_for_new_content(tmp_path):
    def qp_of_references(name, gains):
        frames = [16 + gain * (texture() - 16) for gain in gains]
        source, output = write_y4m(tmp_path / f"{name}.y4m", frames), tmp_path / f"{name}.mkv"
        jndenc.encode(source, output)
        return qp_maps(output)[0].mean()

    assert (
        qp_of_references("fade", np.linspace(1, 0.3, 24)) < qp_of_references("still", [1] * 24) + 4
    )


def test_flicker_gets_the_p_frames_that_can_follow_it(tmp_path):
    frames = [texture() + 6 * np.sin(2.4 * n) for n in range(32)]
    jndenc.encode(write_y4m(tmp_path / "in.y4m", frames), tmp_path / "a.mkv")
    assert frame_types(tmp_path / "a.mkv").count("P") > 16
