"""Fit the network that predicts a piece's scores and bits: make `samples`, then `fit` to them."""

import itertools
import math
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np

from jndenc.cli import prepare_process
from jndenc.core.streaming import one_core
from jndenc.encoders import encoder_named
from jndenc.encoders.quality import QP
from jndenc.measure.ffmpeg_metrics import FfmpegMetrics
from jndenc.measure.pairs import open_pairs
from jndenc.measure.scores import video_size
from jndenc.media.source import Source
from jndenc.scoring import SCORE, piece_predictor
from jndenc.scoring.piece_predictor import FAMILIES, LEVELS, QUANTITIES, XPSNR_ORIGIN
from jndenc.scoring.scorer import SPOT
from scripts import common, training

# Each one's share of the samples.
SIZES = {(448, 256): 0.78, (640, 352): 0.14, (960, 544): 0.05, (1280, 720): 0.03}
LENGTHS = {(10, 40): 0.25, (40, 100): 0.55, (100, 161): 0.2}
SCALES = {
    "flat": QP,
    "tree": encoder_named("libx264").crf_scale,
    "altref": encoder_named("libvpx-vp9").crf_scale,
    "pyramid": encoder_named("libsvtav1").crf_scale,
}
# The sizes at which a clip's whole picture is encoded.
WHOLE_SIZES = ((1088, 608), (1280, 720), (640, 352), (1920, 1072))
WHOLE_FRAMES = 72
DISSOLVE_FRAMES = 20
# A whole picture stands for more of what is encoded than an excerpt does.
WHOLE_WEIGHT = 2
HIDDEN = (64, 48)
# A step of training takes so many encodes, probes of each, and blocks of each probe.
BATCH = (40, 2, 64)
# How much the logarithm of each of the `QUANTITIES` usually grows with one step of x264's CRF.
PER_STEP = (math.log(SCORE.energy_of(math.e) / SCORE.energy_of(1)) * SCORE.slope, 0.13, 0.13, 0.115)
# Errors far under any target need not be told apart.
FLOOR = SCORE.energy_of(0.1)


def drawn(rng, shares):
    return list(shares)[rng.choice(len(shares), p=list(shares.values()))]


def encodes(rng):
    """Each one's family, its options up to the value of its CRF, and that value.

    x264 at a constant QP stands for hardware.
    """
    svt = f"-c:v libsvtav1 -svtav1-params lp=1 -preset {rng.choice([8, 8, 8, 8, 10, 7])} -crf"
    vp9 = f"-c:v libvpx-vp9 -cpu-used {rng.choice([3, 4, 4, 5])} -b:v 0 -g 250"
    vp9 += " two-pass -crf" if rng.random() < 0.25 else " -crf"
    flat = f"-c:v libx264 -preset veryfast -sc_threshold 0 -bf {rng.choice([0, 2, 3])} -qp"
    x264 = f"-c:v libx264 -preset {rng.choice(['veryfast', 'fast'])} -crf"
    yield "pyramid", svt, rng.integers(16, 42)
    yield "pyramid", svt, rng.integers(40, 64)
    yield "altref", vp9, rng.integers(18, 64)
    if rng.random() < 0.5:
        yield "flat", flat, rng.integers(18, 42)
    else:
        yield "tree", x264, rng.integers(16, 38)


def write_excerpt(paths, folder, seed):
    rng = np.random.default_rng(seed)
    path = training.choose_source(rng, paths)
    shape = training.Shape(*drawn(rng, SIZES), int(rng.integers(*drawn(rng, LENGTHS))))
    zoom = 1.0 if rng.random() < 0.65 else float(np.exp2(rng.uniform(-1.5, 1.1)))
    source = folder / f"{seed}.mkv"
    training.write_excerpt(rng, path, shape, source)
    write_scores(rng, source, path.stem if path else "", zoom, encodes(rng))


def write_whole(clips, number, folder, seed):
    """A clip's whole picture, as a title would have it: perhaps with a fade or a dissolve."""
    rng = np.random.default_rng(seed)
    source = folder / f"whole-{seed}.mkv"
    size = "{}:{}".format(*WHOLE_SIZES[rng.choice(4, p=[0.2, 0.5, 0.2, 0.1])])
    fit = f"scale={size}:force_original_aspect_ratio=increase,crop={size},setsar=1,format=yuv420p"
    chain = f"settb=1/25,setpts=N,fps=25,{fit}"
    graph = f"[0:v]{chain}" + (",fade=in:0:15" if rng.random() < 0.15 else "")
    if rng.random() < 0.3:
        offset = (WHOLE_FRAMES - DISSOLVE_FRAMES - 4) / 25
        dissolve = f"xfade=duration={DISSOLVE_FRAMES / 25}:offset={offset},format=yuv420p"
        graph += f",tpad=stop=-1:stop_mode=clone[a];[1:v]{chain}[b];[a][b]{dissolve}"
    inputs = "-i", clips[number], "-i", clips[rng.integers(len(clips))]
    coding = ("-crf", 17, "-preset", "superfast") if rng.random() < 0.6 else common.LOSSLESS
    common.ffmpeg(*inputs, "-an", "-lavfi", graph, "-frames:v", WHOLE_FRAMES, *coding, source)
    settings = [
        ("pyramid", "-c:v libsvtav1 -svtav1-params lp=1 -preset 8 -crf", rng.integers(34, 56)),
        ("altref", "-c:v libvpx-vp9 -cpu-used 4 -b:v 0 -crf", rng.integers(28, 50)),
    ]
    write_scores(rng, source, clips[number].stem, 1.0, settings)


def write_scores(rng, source, clip, zoom, settings):
    output = common.scratch("out.mkv")
    video, original = training.views_of(source, zoom)
    count = min(max(len(original) // 11, 1), 8)
    numbers = [int((n + rng.uniform(0.2, 0.8)) * len(original) / count) for n in range(count)]
    rows = []
    for family, options, setting in settings:
        for words in common.passes([*options.split(), setting]):
            common.ffmpeg("-i", source, "-threads", 1, *words, output)
        sides = original, training.views_of(output, zoom)[1]
        parts, spots = map(np.float32, training.truth(video, sides, numbers))
        with one_core(), open_pairs(source, output) as pairs:
            row = pairs.measure(FfmpegMetrics(pairs.video, ("vmaf", "xpsnr"), vmaf_step=7))
        row |= {"parts": parts, "spots": spots, "bytes": video_size(output)[0]}
        rows.append(row | {"family": family, "setting": setting})
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    np.savez(source.with_suffix(".npz"), numbers=numbers, zoom=zoom, clip=clip, **columns)


def samples(
    folder: Path, clips_and_photos: list[Path], first: int = 0, count: int = 350, rounds: int = 3
):
    """Encode --count varied excerpts, and each whole clip --rounds times, and score them.

    --first is the first one's seed.
    """
    prepare_process()
    cv2.setNumThreads(1)
    folder.mkdir(parents=True, exist_ok=True)
    seeds = range(first, first + count)
    common.in_parallel(write_excerpt, [(clips_and_photos, folder, seed) for seed in seeds])
    clips = [path for path in clips_and_photos if path.suffix != ".png"]
    wholes = [(clips, n % len(clips), folder, first + n) for n in range(rounds * len(clips))]
    common.in_parallel(write_whole, wholes)


def load_sample(path):
    """Its encodes. Each has `planes` and `parts` by probe and block, and the true `totals`."""
    stored = np.load(path)
    zoom = float(stored["zoom"])
    with one_core(), Source(path.with_suffix(".mkv")) as source:
        video = source.format
        frames = list(source.frames(video))
    count = len(frames)
    numbers = stored["numbers"].tolist()
    scorer = SCORE.scorer(video)
    scorer.zoom = zoom
    probes = [piece_predictor.probe(frames.__getitem__, n, count, scorer) for n in numbers]
    grid = probes[0].planes.shape[1:]
    planes = np.array([probe.planes.reshape(len(probe.planes), -1).T for probe in probes])
    shared = piece_predictor.conditions(probes, count, scorer)
    found = []
    for n, family in enumerate(stored["family"]):
        level = SCALES[family].to_x264(stored["setting"][n])
        is_family = np.tile([name == family for name in FAMILIES], (len(probes), 1))
        totals = [
            stored["parts"][n].mean() + FLOOR,
            101 - stored["vmaf"][n],
            10 ** ((XPSNR_ORIGIN - min(stored["xpsnr"][n], 60)) / 10),
            8 * stored["bytes"][n] / count / math.prod(grid),
        ]
        encode = SimpleNamespace(clip=str(stored["clip"]), family=family, grid=grid, zoom=zoom)
        encode.planes = planes
        encode.shared = np.hstack([shared, is_family]).astype(np.float32)
        encode.at_level = np.float32([np.interp(level, LEVELS, u) for u in np.eye(len(LEVELS))])
        encode.parts = stored["parts"][n].reshape(len(probes), -1)
        encode.spot = stored["spots"][n].max()
        encode.totals = np.float32(totals)
        encode.weight = WHOLE_WEIGHT if path.name.startswith("whole") else 1
        found.append(encode)
    return found


def load(folder):
    loaded = common.in_parallel(load_sample, [(path,) for path in sorted(folder.glob("*.npz"))])
    return [encode for sample in loaded for encode in sample]


def inputs_of(encode, probes, blocks):
    """As (probes, blocks, inputs)."""
    planes = encode.planes[probes[:, None], blocks]
    shared = np.repeat(encode.shared[probes, None], planes.shape[1], axis=1)
    return np.concatenate([planes, shared], axis=-1)


def predict(torch, network, inputs, at_level):
    """As the predictor does, at each encode's own level: (encodes, probes, blocks, quantities)."""
    outputs = network(inputs).unflatten(-1, (len(QUANTITIES), len(LEVELS)))
    curves = torch.cat([outputs[..., :1], outputs[..., 1:].abs()], -1).cumsum(-1)
    values = torch.einsum("npbql,nl->npbq", curves, at_level).clamp(-30, 30)
    return values * torch.tensor([1, 1, 1, -1])


def train(torch, fitted, steps):
    rng = np.random.default_rng(0)
    width = fitted[0].planes.shape[-1] + fitted[0].shared.shape[-1]
    sizes = width, *HIDDEN, len(QUANTITIES) * len(LEVELS)
    layers = [torch.nn.Linear(*pair) for pair in itertools.pairwise(sizes)]
    # The curves begin with the usual slopes, which then also hold where no encode was made.
    starts = math.log(SCORE.energy_of(0.1)), 0, -2.5, -4.5
    rises = np.outer(PER_STEP, np.diff(LEVELS))
    layers[-1].bias.data = torch.tensor(np.float32(np.column_stack([starts, rises]))).flatten()
    layers[-1].weight.data *= 0.1
    network = torch.nn.Sequential(*(m for layer in layers for m in (layer, torch.nn.ReLU())))[:-1]
    is_shared = torch.arange(width) >= fitted[0].planes.shape[-1]
    is_shared[-len(FAMILIES) :] = False

    chances = np.array([encode.weight for encode in fitted]) / sum(e.weight for e in fitted)

    def rows_of(encode):
        probes = rng.permutation(np.resize(rng.permutation(len(encode.parts)), BATCH[1]))
        blocks = rng.integers(encode.parts.shape[1], size=BATCH[1:])
        parts = encode.parts[probes[:, None], blocks]
        return inputs_of(encode, probes, blocks), encode.at_level, parts, encode.totals

    def loss():
        rows = [rows_of(fitted[n]) for n in rng.choice(len(fitted), BATCH[0], p=chances)]
        inputs, at_level, parts, totals = (
            torch.tensor(np.array(c)) for c in zip(*rows, strict=True)
        )
        # Without noise, the network would know each excerpt by the inputs that its blocks share.
        inputs += 0.15 * is_shared * torch.randn(*inputs.shape[:2], 1, width)
        logarithms = predict(torch, network, inputs, at_level)
        energy = logarithms[..., 0]
        # Poisson's loss, which is unbiased in the mean and cares most about the large parts.
        blocks = ((energy.exp() - parts * energy).mean((1, 2)) / totals[:, 0]).mean()
        # Their logarithms count too, or a few huge parts would be all that it learns from.
        least = 0.3 * totals[:, :1, None]
        pair = (energy.exp() + least).log(), (parts + least).log()
        blocks += torch.nn.functional.smooth_l1_loss(*pair)
        means = logarithms.exp().mean((1, 2)) + torch.tensor([FLOOR, 0, 0, 0])
        true = torch.column_stack([parts.mean((1, 2)) + FLOOR, totals[:, 1:]])
        return blocks + torch.nn.functional.smooth_l1_loss(means.log(), true.log(), beta=0.4)

    weights = [layer.weight for layer in layers]
    biases = [layer.bias for layer in layers]
    groups = [{"params": weights, "weight_decay": 0.3}, {"params": biases, "weight_decay": 0}]
    optimiser = torch.optim.AdamW(groups)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.008, steps, pct_start=0.1)
    common.descend(loss, optimiser, steps, schedule, clip=True)
    return network.requires_grad_(False)


def errors_of(torch, network, encode):
    """The true values over the predicted ones, in steps of x264's CRF; the worst spot's last."""
    probes, blocks = map(np.arange, encode.parts.shape)
    inputs = torch.tensor(inputs_of(encode, probes, blocks))[None]
    predicted = predict(torch, network, inputs, torch.tensor(encode.at_level)[None])[0].exp()
    means = predicted.mean((0, 1)).numpy() + np.array([FLOOR, 0, 0, 0])
    side = max(round(SPOT / encode.zoom), 1)
    energies = predicted[..., 0].unflatten(1, encode.grid)
    worst = float(torch.nn.functional.avg_pool2d(energies, side, 1).max())
    ratios = [*(encode.totals / means), (encode.spot + FLOOR) / (worst + FLOOR)]
    return np.log(ratios) / [*PER_STEP, PER_STEP[0]]


def report(torch, title, network, tested):
    common.print_row(f"{title}: mean ± deviation", [*QUANTITIES, "spot"])
    near = [e for e in tested if SCORE.energy_of(0.4) < e.totals[0] < SCORE.energy_of(2.5)]
    for family in FAMILIES:
        if errors := [errors_of(torch, network, e) for e in near if e.family == family]:
            cells = zip(np.mean(errors, axis=0), np.std(errors, axis=0), strict=True)
            common.print_row(f"{family}, {len(errors)}", [f"{m:+.1f}±{d:.2f}" for m, d in cells])


def fit(folder: Path, left_out: str = "", steps: int = 4000, write: bool = False):
    """Train with torch, and print how far the predictions miss, in steps of x264's CRF.

    --left-out names clips, joined by commas, that are only tested on.
    """
    cv2.setNumThreads(1)
    every = load(folder)
    torch = common.seeded_torch()
    tested = [encode for encode in every if left_out and encode.clip in left_out.split(",")]
    fitted = [encode for encode in every if not left_out or encode.clip not in left_out.split(",")]
    network = train(torch, fitted, steps)
    report(torch, "fitted", network, fitted)
    if tested:
        report(torch, "left out", network, tested)
    stored = {
        "weights": [np.float64(layer.weight).round(3).tolist() for layer in network[::2]],
        "biases": [np.float64(layer.bias).round(3).tolist() for layer in network[::2]],
    }
    common.report_fit("piece_predictor", {"network": stored}, write)


if __name__ == "__main__":
    common.run_script(__doc__, samples, fit)
