import json
import re
import shlex

import numpy as np
import pytest
from support import make_clip, noisy_pan, read_plane, run_ffmpeg, write_y4m

import jndenc
from jndenc.measure.scores import score, video_size
from jndenc.metrics.bdrate import NoCurve, bd_rate
from jndenc.reports.compare_result import Saving, average
from jndenc.reports.cost import Cost, totals
from jndenc.reports.lossless_copy import LosslessCopy

pytestmark = pytest.mark.usefixtures("empty_store")


def curve(sizes, scores):
    return [{"bytes": size, "m": value} for size, value in zip(sizes, scores, strict=True)]


def test_bd_rate_of_a_scaled_curve():
    rng = np.random.default_rng(0)
    for _ in range(20):
        sizes, scores, ratio = *np.cumsum(rng.uniform(1, 9, (2, 4)), axis=1), rng.uniform(0.5, 2)
        found = bd_rate(curve(sizes, scores), curve(sizes * ratio, scores), "m")
        assert found == pytest.approx(100 * (ratio - 1))


@pytest.mark.parametrize(
    ("scores", "reason"),
    [((1, 3, 2), "rise"), ((7, 8, 9), "overlap"), ((1, 2, np.inf), "infinite")],
)
def test_no_number_without_a_curve(scores, reason):
    with pytest.raises(NoCurve, match=reason):
        bd_rate(curve((1, 2, 3), (1, 2, 3)), curve((1, 2, 3), scores), "m")


def test_frames_pair_by_index(tmp_path):
    source = make_clip(tmp_path / "a.mkv", "-r", "30000/1001", "-qp", 0)
    other = make_clip(tmp_path / "b.mp4", "-r", "30000/1001", "-qp", 10)
    error = np.mean((read_plane(source) - read_plane(other)) ** 2)
    assert score(source, other)["psnr_y"] == pytest.approx(10 * np.log10(255**2 / error), abs=0.01)
    with pytest.raises(jndenc.InputError, match="15 frames against 18"):
        score(source, make_clip(tmp_path / "c.mp4"))


def test_the_default_saves_bits_and_the_report_shows_it(cli, tmp_path):
    name = "<img src=x onerror=alert(1)>&.y4m"
    source = write_y4m(tmp_path / name, noisy_pan(24, 144, 192)[1])
    choices = ["--stages", "temporal,qp-persistence", "--stages", "none"]
    report = ["--report", tmp_path / "r.html", "--codecs", "none"]
    result = cli("compare", source, *choices, *report, "--json").json
    default, none = (outcome["bd_rate"] for outcome in result["mean"])
    assert default["perceptual"] < -3 and default["psnr_y"] < -3
    assert abs(none["perceptual"]) < 0.5
    assert none["psnr_uv"] is None and "psnr_uv" in result["warnings"][0]

    assert [outcome["name"] for outcome in result["mean"]] == choices[1::2]
    page = (tmp_path / "r.html").read_text()
    assert re.search(r'verdict">[^<]* needs \d+% fewer bits', page) and "plain ffmpeg ●" in page
    assert name not in page and not re.search(r'(src|href)="(?!data:)', page)
    assert json.loads(re.search('id="data">(.*?)</script>', page)[1]) == result
    plain, ours = (int(n.replace(",", "")) for n in re.findall(r"([\d,]+) bytes</span>", page))
    assert plain == pytest.approx(ours, rel=0.03)


def test_the_verdict_has_the_whole_encodes_bytes_and_a_command_that_works(cli, tmp_path):
    source = write_y4m(tmp_path / "my pan.y4m", noisy_pan(24, 144, 192)[1])
    result = cli("compare", source, "--crf", 25, "--preset", "faster", "--json").json
    assert result["settings"] == "-c:v libx264 -preset faster -crf 25"
    assert [point["crf"] for point in result["clips"][0]["plain"]] == [21, 25, 29]
    assert cli(*shlex.split(result["command"])[1:]).status == 0
    run_ffmpeg("-i", source, "-preset", "faster", "-crf", 25, tmp_path / "plain.mp4")
    ours, plain = (video_size(tmp_path / n)[0] for n in ("my pan-small.mp4", "plain.mp4"))
    assert result["mean"][0]["bytes_change"] == pytest.approx(100 * (ours / plain - 1), abs=1)
    assert result["target"]["jnd"] >= result["target"]["plain_jnd"]

    assert [cost["codec"] for cost in result["codecs"]] == ["x264", "x265", "av1"]
    av1 = jndenc.encode(source, tmp_path / "av1.mkv", jndenc.Encoder(codec="av1", target="jnd"))
    assert result["codecs"][2]["bytes"] == pytest.approx(video_size(av1.output)[0], rel=0.02)
    assert result["codecs"][2]["cpu_seconds"] > 0 and "Under --target jnd" in result["verdict"][-1]


@pytest.mark.parametrize("rate", [["-crf", "24"], ["-b:v", "150k"]])
def test_a_whole_command_is_compared_but_not_run(cli, pan, tmp_path, rate):
    options = ["-vf", "hflip", "-c:v", "libx264", "-preset", "veryfast", "-tune", "film", *rate]
    words = ["-i", pan, *options, tmp_path / "out.mp4"]
    done = cli("compare", "--stages", "none", "--codecs", "none", "ffmpeg", *words)
    assert done.out.startswith("Plain ffmpeg makes")
    assert "does not pay here" in " ".join(done.out.split())
    assert re.search(r"Settings: -vf hflip -c:v libx264 .*-tune film", done.out)
    assert not list(tmp_path.iterdir())


def test_totals_count_each_title_by_its_bytes():
    assert totals([Cost(900, 1), Cost(100, 1)], [Cost(900, 2), Cost(50, 1)]) == pytest.approx(
        (-5, 1.5)
    )
    rates = [Saving(stages=(), bd_rate={"m": rate}, time_ratio=1) for rate in (0, -50)]
    assert average(rates, [900, 100]).bd_rate["m"] == -5


def test_long_inputs_are_sampled_throughout(tmp_path):
    frames = [np.full((32, 32), level) for level in range(240)]
    source = write_y4m(tmp_path / "in.y4m", frames)
    jndenc.encode(source, tmp_path / "in.mp4", jndenc.Encoder(crf=0, params="keyint=50"))
    copy = LosslessCopy.take(tmp_path / "in.mp4", jndenc.Encoder(), 30, tmp_path)
    expected = [*range(35, 45), *range(115, 125), *range(195, 205)]
    assert copy.sampled and read_plane(copy.path)[:, 0, 0].tolist() == expected


@pytest.mark.parametrize(
    "graph, levels",
    [
        ("crop=32:32", [*range(15, 25), *range(55, 65), *range(95, 105)]),
        ("crop=32:32,framestep=2", list(range(0, 60, 2))),
    ],
)
def test_a_graph_shapes_the_sample_of_both_sides(tmp_path, graph, levels):
    source = write_y4m(tmp_path / "in.y4m", [np.full((48, 64), level) for level in range(120)])
    copy = LosslessCopy.take(source, jndenc.Encoder(vf=graph), 30, tmp_path)
    assert copy.sampled and read_plane(copy.path)[:, 0, 0].tolist() == levels
    assert bool(copy.warnings) == ("framestep" in graph)
    copy.encode_plain(20, tmp_path / "a.mkv")
    copy.encode_with(jndenc.Processing(), 20, tmp_path / "b.mkv")
    assert {read_plane(tmp_path / name).shape for name in ("a.mkv", "b.mkv")} == {(30, 32, 32)}
