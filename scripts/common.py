"""What the scripts in `bench` and `fit` share. No script imports another."""

import contextlib
import csv
import dataclasses
import functools
import hashlib
import io
import json
import math
import multiprocessing
import os
import re
import resource
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import fmean, median
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import av
import cv2
import numpy as np
import pillow_heif
import typer
from PIL import Image, ImageOps
from ssimulacra2 import compute_ssimulacra2

import jndenc
import jndenc.ffmpeg
import jndenc.filters
from jndenc import calibration
from jndenc.core.streaming import core_count, one_core
from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.measure.pairs import open_pairs
from jndenc.measure.scores import score, video_size
from jndenc.media.source import Source
from jndenc.metrics.metric import Metric
from jndenc.metrics.ssimulacra import ssimulacra2
from jndenc.photo import first_jnd
from jndenc.rc import tree
from jndenc.rc.qp import add_terms
from jndenc.scoring import SCORE

PACKAGE = Path(jndenc.__file__).parent
FFMPEG = jndenc.ffmpeg.executable()
JNDENC = Path(sys.executable).with_name("jndenc")
JNDENC_FFMPEG = Path(sys.executable).with_name("jndenc-ffmpeg")
QUIET = ("-nostdin", "-v", "error", "-y")
LOSSLESS = ("-c:v", "libx264", "-qp", "0", "-preset", "ultrafast")
CACHE = Path("build/cache")
# The constants of Wang et al.
SSIM_C1 = (0.01 * 255) ** 2
SSIM_C2 = (0.03 * 255) ** 2


# A script's own command line and output.


def run_script(doc, *commands):
    """Run the function in `commands`, whose parameters are the script's arguments and options.

    Several functions become subcommands.
    """
    plain = {"add_completion": False, "rich_markup_mode": None, "pretty_exceptions_enable": False}
    app = typer.Typer(help=doc, **plain)
    for command in commands:
        app.command(help=doc if len(commands) == 1 else None)(command)
    # Through the environment, worker processes share the folder, however they are started.
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, SCRATCH=folder):
        app()


def scratch(name):
    """A path that no other process uses, and that is removed when the script ends."""
    return Path(os.environ["SCRATCH"], f"{os.getpid()}-{name}")


def print_row(label, cells, form="+.1f"):
    """One row of a table. Numbers among the `cells` are formatted by `form`."""
    texts = [cell if isinstance(cell, str) else format(cell, form) for cell in cells]
    print(f"{label:30}", *(f"{text:>10}" for text in texts), flush=True)


def dimensions(size):
    """The width and height in a size such as "640x360"."""
    return tuple(map(int, size.split("x")))


# Running and timing.


class Run(NamedTuple):
    """What a command took, with all its processes, and what it printed. Times are in seconds.

    `busiest` is the CPU time of the thread that took the most.
    """

    wall: float
    cpu: float
    megabytes: float
    printed: str
    busiest: float


def _usage(pid):
    """The megabytes of a process with its children, and the seconds of their busiest thread."""
    try:
        pages = int(Path(f"/proc/{pid}/statm").read_text(encoding="utf-8").split()[1])
        tasks = list(Path(f"/proc/{pid}/task").iterdir())
    except OSError:
        # The process has just ended.
        return 0, 0
    megabytes = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
    busiest = 0
    for task in tasks:
        with contextlib.suppress(OSError):
            # The fields after the thread's name; these two are its user and system time.
            user, system = (task / "stat").read_text().rpartition(")")[2].split()[11:13]
            busiest = max(busiest, (int(user) + int(system)) / os.sysconf("SC_CLK_TCK"))
            for more, seconds in map(_usage, (task / "children").read_text().split()):
                megabytes += more
                busiest = max(busiest, seconds)
    return megabytes, busiest


def _children_cpu():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(*command, interval=0.1):
    """Run a command that must succeed. Its memory and threads are read every `interval` seconds."""
    words = list(map(str, command))
    started = time.perf_counter()
    cpu_before = _children_cpu()
    peak = busiest = 0
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, text=True, errors="replace", **pipes) as child:
        while child.returncode is None:
            megabytes, seconds = _usage(child.pid)
            peak = max(peak, megabytes)
            busiest = max(busiest, seconds)
            with contextlib.suppress(subprocess.TimeoutExpired):
                printed, log = child.communicate(timeout=interval)
    if child.returncode:
        raise RuntimeError(f"{shlex.join(words)} failed:\n{log}")
    return Run(time.perf_counter() - started, _children_cpu() - cpu_before, peak, printed, busiest)


def ffmpeg(*arguments):
    return run(FFMPEG, *QUIET, *arguments)


def jndenc_json(*arguments):
    """The `Run` of a jndenc command, and its result."""
    done = run(JNDENC, *arguments, "--json")
    return done, json.loads(done.printed)


def compile_kernels():
    """Call this before timing jndenc, whose first encode would also compile them."""
    run(JNDENC, "compile")


def median_seconds(function, rounds):
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return median(times)


def in_parallel(function, cases):
    """`function(*case)` for each case, in a process for each core."""
    with multiprocessing.Pool(core_count()) as pool:
        return pool.starmap(function, cases, chunksize=1)


def external_scores(scorer, source, encodes):
    """`scorer` is a command like `bench/colorvideovdp.py`, which prints a JSON list of scores."""
    return json.loads(run(*shlex.split(scorer), source, *encodes).printed.splitlines()[-1])


# Keeping slow results between runs.


@functools.cache
def _digest(*paths):
    return hashlib.sha256(b"".join(Path(path).read_bytes() for path in paths)).hexdigest()


def cache_key(source, settings, uses_jndenc):
    """Changes with the source's content, the JSON-like `settings`, and the code that was run.

    What plain ffmpeg encoded outlives a change to jndenc, unless that is to the metrics.
    """
    folders = ["**"] if uses_jndenc else ["measure", "metrics"]
    patterns = [f"{folder}/*.{suffix}" for folder in folders for suffix in ("py", "json")]
    code = [path for pattern in patterns for path in PACKAGE.glob(pattern)]
    if uses_jndenc:
        # In a checkout, these two packages lie outside the folder of jndenc.
        for package in (jndenc.filters, jndenc.rc):
            code += Path(package.__file__).parent.rglob("*.py")
    programs = [jndenc.ffmpeg.version(), av.__version__, _digest(__file__, *sorted(code))]
    return hashlib.sha256(json.dumps([_digest(source), settings, programs]).encode()).hexdigest()


def remembered(folder, key, compute):
    """What `compute()` returns, which is stored as JSON in `folder`."""
    path = folder / f"{key}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        # An interrupted run must not leave half a file under the final name.
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps(compute()))
        partial.replace(path)
    return json.loads(path.read_text())


# Making and measuring clips.


def looped_clip(source, path, frames, size, crop="null", rate=None):
    """Play the source's first 60 frames forwards and backwards, up to any number of `frames`."""
    timing = f"setpts=N/{rate}/TB,fps={rate}" if rate else "setpts=N/FRAME_RATE/TB"
    graph = (
        f"trim=end_frame=60,{crop},scale={size},setsar=1,split[a][b];"
        f"[b]reverse,trim=start_frame=1[c];[a][c]concat,loop=-1:119,{timing}"
    )
    encoder = ["-c:v", "libx264", "-crf", 12, "-preset", "veryfast", "-pix_fmt", "yuv420p"]
    ffmpeg("-i", source, "-an", "-vf", graph, "-frames:v", frames, *encoder, path)
    return path


def centre_crop(size):
    """A filter that leaves at most this size."""
    return "crop='min(iw,{})':'min(ih,{})'".format(*dimensions(size))


def frame_rate(path):
    with av.open(str(path)) as container:
        return float(container.streams.video[0].guessed_rate)


def video_kbps(path):
    size, frames = video_size(path)
    return 8 * size / 1000 * frame_rate(path) / frames


def frame_scores(source, coded):
    """Each frame's visibility score, without the other metrics that `jndenc.score` takes."""
    with open_pairs(source, coded) as pairs:
        metric = SCORE.metric(pairs.video, every_frame=True)
        pairs.measure(metric)
    return metric.per_frame()


def passes(words):
    """ffmpeg's options for each pass. The word "two-pass" among the options asks for two."""
    if "two-pass" not in words:
        return [words]
    others = [word for word in words if word != "two-pass"]
    return [[*others, "-pass", number, "-passlogfile", str(scratch("log"))] for number in "12"]


def _window_means(plane):
    """Over windows of 8×8 pixels that lie 4 apart."""
    rows, columns = (side // 4 for side in plane.shape)
    cells = plane[: 4 * rows, : 4 * columns].reshape(rows, 4, columns, 4).mean(axis=(1, 3))
    return (cells[:-1, :-1] + cells[:-1, 1:] + cells[1:, :-1] + cells[1:, 1:]) / 4


def ssim(source, coded, mean, c1=SSIM_C1, c2=SSIM_C2):
    """Of two planes on the 8-bit scale. `mean` averages a plane over each window."""
    x = source.astype(np.float64)
    y = coded.astype(np.float64)
    mean_x = mean(x)
    mean_y = mean(y)
    squared_means = mean_x**2 + mean_y**2
    variances = mean(x * x + y * y) - squared_means
    covariance = mean(x * y) - mean_x * mean_y
    luminance = (2 * mean_x * mean_y + c1) / (squared_means + c1)
    return float(np.mean(luminance * (2 * covariance + c2) / (variances + c2)))


class WorstFrames(Metric):
    """Gives "frames": the mean SSIM of the worst tenth of the frames, in dB."""

    def __init__(self):
        self._scores = []

    def add(self, source, coded):
        # The windows of 64 pixels, and the constants for them, are those of ffmpeg's filter.
        constants = SSIM_C1 / 64, SSIM_C2 * 63 / 64
        self._scores.append(ssim(source.levels(), coded.levels(), _window_means, *constants))

    def result(self):
        worst = sorted(self._scores)[: max(len(self._scores) // 10, 1)]
        return {"frames": float(-10 * np.log10(1 - np.mean(worst)))}


def on_curve(curve, point, metric, values):
    """The value at the `point`'s quality, on the line through the two nearest of three encodes.

    The `curve` runs from coarse to fine, and has one of the `values` for each encode.
    """
    other = 0 if point[metric] < curve[1][metric] else 2
    share = (point[metric] - curve[1][metric]) / (curve[other][metric] - curve[1][metric])
    return values[1] + share * (values[other] - values[1])


def saving(curve, point, metric):
    """The `point`'s change in bytes against the `curve` at equal quality, in percent."""
    log_sizes = np.log([known["bytes"] for known in curve])
    return 100 * (point["bytes"] / np.exp(on_curve(curve, point, metric, log_sizes)) - 1)


# Jobs: ffmpeg commands of the kinds that real software issues.

X264 = "-c:v libx264"
X265 = "-c:v libx265"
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
# Plain ffmpeg runs each job this many steps of CRF coarser, with its rates to match.
CRF_STEPS = (2, 0, -2)


def job_options(title, job, cache, crf_step=0):
    """ffmpeg's options for a job, which is a name in `JOBS` or is written like one of those."""
    text = JOBS.get(job, job)
    text = re.sub(r"(?<=-crf )\S+", lambda crf: f"{float(crf[0]) + crf_step:g}", text)

    def in_kbps(rate):
        web = _plain_job(title, JOBS["web"], cache)["kbps"]
        return f"{float(rate[1]) * web * 2 ** (-crf_step / 6):.0f}k"

    return re.sub(r"([\d.]+)R\b", in_kbps, text)


def measure_job(title, options, encode, with_score=False):
    """The size, scores and CPU time of a title's encode. `encode` takes ffmpeg's arguments.

    `with_score` adds the visibility score, and spares time on SSIMULACRA 2.
    """
    output = scratch("job.mkv")
    cpu_before = _children_cpu()
    for words in passes(options.split()):
        encode(*QUIET, "-i", str(title), "-an", *words, str(output))
    costs = {"cpu": _children_cpu() - cpu_before, "kbps": video_kbps(output)}
    source = title
    if SMALLER in options:
        source = scratch("smaller.y4m")
        ffmpeg("-i", title, *SMALLER.split(), source)
    with one_core():
        if with_score:
            with Source(source) as video:
                return costs | score(source, output, MEANS, 3, [SCORE.metric(video.format)], 6)
        names = (*MEANS, "spots")
        return costs | score(source, output, names, 3, [WorstFrames()], ssimu2_frames=36)


def _plain_job(title, options, cache):
    key = cache_key(title, options, uses_jndenc=False)
    return remembered(cache, key, lambda: measure_job(title, options, ffmpeg))


def plain_curve(title, job, cache):
    return [_plain_job(title, job_options(title, job, cache, step), cache) for step in CRF_STEPS]


def judged(ours, curve):
    """A job's encode against its `plain_curve`. `bench/titles.py` explains the names."""
    savings = {metric: saving(curve, ours, metric) for metric in (*MEANS, "spots", "frames")}
    better = {metric: -on_curve(curve, ours, metric, CRF_STEPS) for metric in (*MEANS, "frames")}
    return {
        "saving": fmean(savings[metric] for metric in MEANS),
        "bytes": 100 * (ours["bytes"] / curve[1]["bytes"] - 1),
        **savings,
        "quality": fmean(better[metric] for metric in MEANS),
        "least": min(better.values()),
    }


# Photos.

PHOTO_METRICS = ("SSIMULACRA 2", "Butteraugli 3-norm", "Butteraugli max", "PSNR-Y")


def load_photo(path, mode="RGB", side=None):
    """Its pixels; with `side`, only the central square of that size."""
    pixels = np.asarray(ImageOps.exif_transpose(Image.open(path)).convert(mode))
    if side:
        top, left = (max(length - side, 0) // 2 for length in pixels.shape[:2])
        pixels = np.ascontiguousarray(pixels[top : top + side, left : left + side])
    return pixels


def rated_rows(folder):
    """The labels of a data set of pictures that viewers rated, as `fit/score.py` describes it."""
    return list(csv.DictReader((folder / "labels.csv").read_text().splitlines()))


def rated_picture(folder, row):
    """The distorted picture that viewers were shown."""
    pillow_heif.register_heif_opener()
    if row["coded"]:
        return Image.open(folder / row["coded"])
    pixels = np.asarray(Image.open(folder / row["source"]))
    deviation = float(row["parameter"])
    if row["type"] == "gblur":
        taps = 1 + 2 * math.ceil(3 * deviation)
        return Image.fromarray(cv2.GaussianBlur(pixels, (taps, taps), deviation))
    noisy = np.random.default_rng(1).normal(pixels, 255 * deviation)
    return Image.fromarray(np.uint8(np.clip(np.rint(noisy), 0, 255)))


def luma_of(rgb):
    return np.asarray(Image.fromarray(rgb).convert("L"))


def default_psnr(luma):
    """The target of `jndenc jpeg` with no options."""
    return first_jnd.first_jnd_psnr(first_jnd.mean_gradient(luma)) + jndenc.Jpeg.bias


def libjpeg(pixels, quality):
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "JPEG", quality=quality, optimize=True)
    return buffer.getvalue()


def saved(pixels, name):
    """The path of a scratch file that holds this picture."""
    Image.fromarray(pixels).save(scratch(name))
    return scratch(name)


def photo_scores(source, coded, quick=False):
    """The `PHOTO_METRICS` of two RGB pictures, with the signs that make higher better.

    `quick` takes our SSIMULACRA 2 in place of the PyPI package's. Butteraugli is the program
    `butteraugli_main` of libjxl's tools (Debian: libjxl-devtools).
    """
    paths = saved(source, "source.ppm"), saved(coded, "coded.ppm")
    highest, *_, three_norm = run("butteraugli_main", *paths).printed.split()
    ssimulacra = ssimulacra2(source, coded) if quick else compute_ssimulacra2(*map(str, paths))
    psnr = cv2.PSNR(luma_of(source), luma_of(coded))
    return [ssimulacra, -float(three_norm), -float(highest), psnr]


class LibjpegCurve:
    """The bytes that libjpeg needs for each score on one photo."""

    def __init__(self, rgb, quick=False):
        self._score = lambda data: photo_scores(rgb, load_photo(io.BytesIO(data)), quick)
        files = [libjpeg(rgb, quality) for quality in (12, 20, 30, 42, 55, 68, 80, 90)]
        self._log_sizes = np.log([len(data) for data in files])
        # Interpolation needs scores that never fall.
        self._scores = np.maximum.accumulate([self._score(data) for data in files]).T

    def log_ratios(self, data):
        """For each metric, the logarithm of a JPEG's size over libjpeg's at the same score."""
        pairs = zip(self._score(data), self._scores, strict=True)
        return np.log(len(data)) - [np.interp(own, known, self._log_sizes) for own, known in pairs]


# Fitting.


def _with_changes(values, changes):
    return values | {name: values.get(name, {}) | section for name, section in changes.items()}


@contextlib.contextmanager
def changed_calibration(changes):
    """In this block, the encoders take these constants, given by section and name."""
    read = calibration.read_values
    with mock.patch.object(calibration, "read_values", lambda n: _with_changes(read(n), changes)):
        calibration.load_calibration.cache_clear()
        yield
    calibration.load_calibration.cache_clear()


def report_fit(name, changes, write):
    """Print fitted constants, given by section and name, or `write` them to their file."""
    if not write:
        print(json.dumps(changes))
        return
    path = PACKAGE / "calibration" / f"{name}.json"
    text = json.dumps(_with_changes(json.loads(path.read_text()), changes), indent=2)
    # Each list of numbers stays on one line.
    path.write_text(re.sub(r"\[[^][]*\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n")


def significant(values):
    """A number or an array, as plain numbers of three digits."""
    return np.vectorize(lambda value: float(f"{value:.3g}"))(values).tolist()


def recorded_encode(clip, output, encoder, stages=None):
    """Return (node, the tree's offsets) for each frame, in coding order. Nodes hold no pixels."""
    frames = []

    class Recorder(tree.Offsets):
        def __call__(self, window):
            # These are the terms that the guard sees. The stage's own result has one more, which
            # takes back what the encoder adds by itself.
            terms = tree.Tree.of(window, self._setup).terms
            for node, own in zip(window.batch_nodes, terms, strict=False):
                frame = SimpleNamespace(crf=node.analysis.frame.crf)
                light = SimpleNamespace(index=node.number, frame=frame)
                frames.append((dataclasses.replace(node, analysis=light), add_terms([own])))
            return super().__call__(window)

    with one_core(), mock.patch.object(tree, "Offsets", Recorder):
        jndenc.encode(clip, output, encoder, jndenc.Processing(stages=stages), overwrite=True)
    return frames


def seeded_torch():
    """The module, set so that a fit gives the same result each time."""
    import torch

    torch.manual_seed(0)
    torch.set_num_threads(1)
    return torch


def descend(loss, optimiser, steps, schedule=None, clip=False):
    """Minimise `loss()` with torch. By default the learning rate falls along a cosine."""
    import torch

    schedule = schedule or torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        if clip:
            torch.nn.utils.clip_grad_norm_(optimiser.param_groups[0]["params"], 1)
        optimiser.step()
        schedule.step()
