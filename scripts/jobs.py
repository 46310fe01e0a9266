"""ffmpeg commands of the kinds that real software issues, and how an encode by one is judged."""

import re
import tempfile
from pathlib import Path
from statistics import fmean

import av
import cache
import numpy as np
from worst_frames import WorstFrames

import jndenc
from jndenc import ffmpeg
from jndenc.core.streaming import one_core
from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.measure.scores import score, video_size

X264, X265 = "-c:v libx264", "-c:v libx265"
SMALLER = "-vf scale=-2:ih*3/4"
# A rate such as 0.7R is that share of what the job "web" takes for the title.
JOBS = {
    "web": f"{X264} -crf 23",
    "hls": f"{SMALLER} {X264} -crf 23 -maxrate 0.7R -bufsize 1.4R -g 50 -keyint_min 50"
    " -sc_threshold 0",
    "archive": f"{X264} -preset slow -tune film -crf 20",
    "upload-site": f"{X264} -preset veryfast -crf 23 -maxrate 1.5R -bufsize 3R -b_strategy 1"
    " -bf 16 -g 50",
    "media-server": f"{X264} -preset veryfast -crf 23 -maxrate 1R -bufsize 2R"
    " -x264opts subme=0:me_range=16:rc_lookahead=10:me=hex:open_gop=0"
    " -force_key_frames expr:gte(t,n_forced*3) -sc_threshold 0",
    "live": f"{X264} -preset veryfast -tune zerolatency -crf 23 -g 50",
    "broadcast": f"{X264} -preset fast -b:v 0.7R -maxrate 0.7R -bufsize 0.7R -g 50",
    "hevc": f"{X265} -crf 26",
    "hevc-hls": f"{SMALLER} {X265} -crf 23 -maxrate 0.45R -bufsize 0.9R"
    " -x265-params keyint=50:min-keyint=50:scenecut=0:open-gop=0:rc-lookahead=40",
}
MEANS = (*PERCEPTUAL, "ssimu2")
# Plain ffmpeg also runs this many steps of CRF coarser and finer, with its rates to match.
STEPS = (2, 0, -2)


def job_options(job, kbps, step=0):
    """A job is a name in `JOBS`, or such options themselves."""
    text = JOBS.get(job, job)
    text = re.sub(r"(?<=-crf )\S+", lambda crf: f"{float(crf[0]) + step:g}", text)
    scale = kbps * 2 ** (-step / 6)
    return re.sub(r"([\d.]+)R\b", lambda rate: f"{float(rate[1]) * scale:.0f}k", text)


def _plain_ffmpeg(arguments):
    done = ffmpeg.run(arguments)
    if done.returncode:
        raise RuntimeError(done.stderr)


def measured(title, options, processing=None):
    """Encode by plain ffmpeg, or with `processing` through jndenc, and return the scores."""
    with tempfile.TemporaryDirectory() as folder, one_core():
        start = ["-v", "error", "-y", "-i", ffmpeg.url(title), "-an"]
        source = title
        if SMALLER in options:
            source = Path(folder, "source.y4m")
            _plain_ffmpeg([*start, *SMALLER.split(), str(source)])
        output = Path(folder, "out.mkv")
        words = options.split()
        passes = [[]]
        if "two-pass" in words:
            words.remove("two-pass")
            passes = [["-pass", n, "-passlogfile", str(Path(folder, "log"))] for n in "12"]
        for more in passes:
            if processing:
                jndenc.wrap_ffmpeg([*start, *words, *more, str(output)], processing)
            else:
                _plain_ffmpeg([*start, "-threads", "1", *words, *more, str(output)])
        return score(source, output, (*MEANS, "spots"), 3, [WorstFrames()], ssimu2_frames=36)


def _plain(title, options, folder):
    key = cache.key(title, options, cache.scoring_code(), uses_jndenc=False)
    return cache.remembered(folder, key, lambda: measured(title, options))


def web_rate(title, folder):
    """In kbit/s."""
    with av.open(ffmpeg.url(title)) as container:
        seconds = video_size(title)[1] / container.streams.video[0].guessed_rate
    return float(_plain(title, JOBS["web"], folder)["bytes"] / 125 / seconds)


def plain_curve(title, job, folder):
    kbps = web_rate(title, folder)
    return [_plain(title, job_options(job, kbps, step), folder) for step in STEPS]


def _on_curve(curve, ours, metric, values):
    """The value at our score, on the straight line through the two nearest plain encodes."""
    other = 0 if ours[metric] < curve[1][metric] else 2
    share = (ours[metric] - curve[1][metric]) / (curve[other][metric] - curve[1][metric])
    return values[1] + share * (values[other] - values[1])


def judged(ours, curve):
    """Changes in bytes are in percent, and those in quality in steps of CRF.

    `saving` is the change in bytes at equal quality, as the mean over `MEANS`; each metric's own
    follows. `quality` is by how much ours is better, `least` that by the least kind of `MEANS`,
    and `lows` that in the worst tenth of the frames.
    """
    sizes = np.log([point["bytes"] for point in curve])
    savings = {
        metric: 100 * (ours["bytes"] / np.exp(_on_curve(curve, ours, metric, sizes)) - 1)
        for metric in (*MEANS, "spots", "frames")
    }
    better = {metric: -_on_curve(curve, ours, metric, STEPS) for metric in (*MEANS, "frames")}
    return {
        "bytes": 100 * (ours["bytes"] / curve[1]["bytes"] - 1),
        "quality": fmean(better[metric] for metric in MEANS),
        "least": min(better[metric] for metric in MEANS),
        "lows": better["frames"],
        "saving": fmean(savings[metric] for metric in MEANS),
        **savings,
    }
