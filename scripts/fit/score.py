"""Fit the visibility score to viewers and to another program: first make `samples`, then `fit`.

VIEWERS is a folder with `midd` and `live`, each of which has a `labels.csv`. A row names its
`source` and its `coded` picture. MIDD's has the `codec` and the `share_different` of viewers, and
LIVE's the `type` and the `dmos`. LIVE's blur and noise have no file, but a `parameter`.
"""

import json
import math
import random
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.stats import spearmanr

import jndenc
from jndenc.media.formats import working_format
from jndenc.media.source import Source
from jndenc.scoring import SCORE, stills
from jndenc.scoring.octaves import Octave, octaves
from jndenc.scoring.thresholds import Thresholds
from scripts import common

# One JND is this far below 10 JOD.
JND_IN_JOD = 0.8
FRAMES = 27
# ColorVideoVDP sees each frame late, and so these lie early.
SCORED_FRAMES = (2, 11, 19)
# The range of each encoder's CRFs.
CODECS = {"ours-fine": (20, 27), "ours-coarse": (27, 35), "x264": (22, 34), "x265": (24, 36)}
SMEAR = "split[a][b];[b]crop=64:64:150:80,gblur={:.2f}[c];[a][c]overlay=150:80:enable='gt(n,8)'"
# Each one's options, and the range of their one number.
FILTERS = {
    "blur": ("-vf gblur={:.2f}", 0.5, 1.6),
    "noise": ("-vf noise=c0s={:.0f}", 3, 12),
    "moving-noise": ("-vf noise=alls={:.0f}:allf=t", 4, 16),
    "chroma-blur": ("-vf gblur={:.2f}:planes=6", 1, 6),
    "chroma-noise": ("-vf noise=c1s={0:.0f}:c2s={0:.0f}", 3, 14),
    "saturation": ("-vf hue=s={:.2f}", 0.5, 0.92),
    "banding": ("-vf lutyuv=y='{0:.0f}*round(val/{0:.0f})'", 3, 9),
    "contrast": ("-vf eq=contrast={:.2f}", 0.8, 0.97),
    "flicker": ("-vf hue=b='{:.2f}*sin(1.1*n)'", 0.05, 0.3),
    "smear": (f"-vf {SMEAR}", 1.5, 5),
    "mpeg2": ("-c:v mpeg2video -q:v {:.0f}", 4, 14),
    "sharpen": ("-vf unsharp=7:7:{:.2f}", 0.3, 1.5),
    "hue": ("-vf hue=h={:.1f}", 3, 20),
    "rescale": ("-vf scale=iw/{:.2f}:-2,scale=384:224", 1.5, 3.5),
    "jpeg": ("-c:v mjpeg -strict -1 -pix_fmt yuv420p -color_range tv -q:v {:.0f}", 5, 18),
    "vp9": ("-c:v libvpx-vp9 -cpu-used 5 -b:v 0 -crf {:.0f}", 32, 52),
    "denoise": ("-vf hqdn3d={:.1f}", 4, 14),
}
# ColorVideoVDP takes the room to be lit and the eye not to adapt, so it passes plain blotches in a
# dark scene. A crop whose mean luma is under the first level is shown to it at the second.
DARK_LEVEL = 60
LIFTED_LEVEL = 90
UNIT_CRFS = (21, 26, 31)


class DataSet(NamedTuple):
    """The `weight` of its loss, and how many versions of a source one step of the fit takes."""

    weight: float
    batch: int


DATA_SETS = {"midd": DataSet(20, 5), "live": DataSet(0.7, 3), "jod": DataSet(0.4, 4)}
# How each data set's labels follow from the score. These are fitted too, and then dropped.
LINKS = {
    "midd_middle": 1.15,
    "midd_width": 0.28,
    "live_least": 5.4,
    "live_range": 43.0,
    "live_middle": 1.85,
    "live_width": 0.56,
    "jod_scale": 1.0,
}
# Round constants to start from where sources are left out, since the shipped ones have seen them.
UNTAUGHT = {
    "base": [
        [1] * 4,
        [0.15] * 4,
        *([luma, 0.4, 0.8, 0.3] for luma in (0.1, 0.4, 0.7, 1.4)),
        [3] * 4,
    ],
    "dark": [0.1] * 4,
    "dim": [0.8] * 4,
    "lost": [1, 0.2, 0.2, 0.2],
    "added": [1, 0.2, 0.2, 0.2],
    "shared": [0.5] * 4,
    "least": [1] * 4,
    "finer": [0.2, 0.03, 0.03, 0.03],
    "rise": [1.2, 2, 2.5, 4.5],
    "masking": [[0.05, 0.02, 0.004, 0.03], *[[0.005, 0.005, 0.001, 0.005]] * 3],
    "growth": 1.9,
    "ceiling": 200,
    "unit": 18,
    "power": 0.9,
}


class Versions(NamedTuple):
    """The distorted versions of one source. Each array of `octaves` begins (versions, frames)."""

    data_set: str
    source: str
    kinds: list[str]
    labels: np.ndarray
    octaves: list[Octave]


def distort(source, kind, rng, path):
    if kind.startswith("ours"):
        jndenc.encode(source, path, jndenc.Encoder(crf=rng.uniform(*CODECS[kind])), overwrite=True)
        return
    text, *bounds = FILTERS.get(kind) or (f"-c:v lib{kind} -crf {{:.1f}}", *CODECS[kind])
    coding = common.LOSSLESS if text.startswith("-vf") else ()
    common.ffmpeg("-i", source, *text.format(rng.uniform(*bounds)).split(), *coding, path)


def lifted_if_dark(paths):
    """A source and its versions, as the scorer is to see them."""
    with Source(paths[0]) as video:
        level = next(iter(video.frames(video.format))).levels().mean()
    if level >= DARK_LEVEL:
        return paths
    lifted = [common.scratch(f"lifted{number}.mkv") for number in range(len(paths))]
    for path, output in zip(paths, lifted, strict=True):
        graph = f"lutyuv=y=val+{round(LIFTED_LEVEL - level)}"
        common.ffmpeg("-i", path, "-vf", graph, *common.LOSSLESS, output)
    return lifted


def samples(scorer: str, folder: Path, clips: list[Path], drawn: int = 8):
    """Distort a crop of each clip, and have the command SCORER give the JODs.

    Each gets the `CODECS` and some of the `FILTERS`, at strengths that are drawn with a fixed
    seed. A clip whose JODs are already in the FOLDER is skipped.
    """
    folder.mkdir(parents=True, exist_ok=True)
    for clip in clips:
        source = folder / f"{clip.stem}.mkv"
        if source.with_suffix(".json").exists():
            continue
        crop = "-an", "-vf", common.centre_crop("384x224"), "-frames:v", FRAMES
        common.ffmpeg("-i", clip, *crop, *common.LOSSLESS, source)
        rng = random.Random(clip.stem)
        kinds = [*CODECS, *rng.sample(sorted(FILTERS), drawn)]
        paths = [folder / f"{clip.stem}@{kind}.mkv" for kind in kinds]
        for kind, path in zip(kinds, paths, strict=True):
            distort(source, kind, rng, path)
        shown_source, *shown = lifted_if_dark([source, *paths])
        jods = common.external_scores(scorer, shown_source, shown)
        source.with_suffix(".json").write_text(json.dumps(dict(zip(kinds, jods, strict=True))))
        print(clip.stem, *(f"{jod:.2f}" for jod in jods), flush=True)


def stacked(source, versions):
    """From the source's views of a few frames, and each version's."""
    found = [list(map(octaves, source, coded)) for coded in versions]

    def array(number, part):
        return np.array([[frame[number][part] for frame in version] for version in found])

    parts = range(len(Octave._fields))
    return [Octave(*(array(n, part) for part in parts)) for n in range(len(found[0][0]))]


def clip_views(path):
    with Source(path) as video:
        working, _ = working_format(video.format)
        scorer = SCORE.scorer(working)
        seen = list(map(scorer.view, video.frames(working)))
    steps = np.arange(-scorer.sampling.reach, scorer.sampling.reach + 1)
    runs = [np.clip(middle + steps, 0, len(seen) - 1) for middle in SCORED_FRAMES]
    return [scorer.blended([seen[number] for number in run]) for run in runs]


def scored_clips(folder):
    """Their labels are in JNDs."""
    for record in sorted(folder.glob("*.json")):
        # On grey video, a change of colour is none.
        jods = {kind: jod for kind, jod in json.loads(record.read_text()).items() if jod < 9.97}
        versions = [clip_views(folder / f"{record.stem}@{kind}.mkv") for kind in jods]
        found = stacked(clip_views(record.with_suffix(".mkv")), versions)
        labels = (10 - np.float32(list(jods.values()))) / JND_IN_JOD
        yield Versions("jod", record.stem, list(jods), labels, found)


def picture_views(image):
    frame, video = stills.as_frame(image)
    scorer = SCORE.scorer(video)
    return [scorer.blended([scorer.view(frame)])]


def rated_pictures(folder):
    rows = common.rated_rows(folder)
    for source in sorted({row["source"] for row in rows}):
        own = [row for row in rows if row["source"] == source]
        versions = [picture_views(common.rated_picture(folder, row)) for row in own]
        found = stacked(picture_views(Image.open(folder / source)), versions)
        kinds = [row.get("codec") or row["type"] for row in own]
        labels = np.float32([row.get("share_different") or row["dmos"] for row in own])
        yield Versions(folder.name, Path(source).stem, kinds, labels, found)


def log_scores(torch, constants, versions, rows):
    """As `Thresholds.energies` and a plain mean do, since ColorVideoVDP attends to all alike."""
    functional = torch.nn.functional
    grid = versions.octaves[2].error.shape[2:4]
    total = 1e-12
    for number, octave in enumerate(versions.octaves):
        chosen = Octave(*(torch.from_numpy(part[rows]) for part in octave))
        summed = constants.visible(chosen, number).square().square().sum(-1)
        if number < 2:
            total = total + functional.avg_pool2d(summed, 2, ceil_mode=True)
        else:
            total = total + functional.interpolate(summed, grid, mode="bilinear")
    energy = total.sqrt().mean((1, 2, 3))
    return constants.power * (energy.log() / 2 - constants.unit.log())


def loss_of(torch, versions, rows, logs, links):
    """How badly these scores' logarithms explain the labels."""
    labels = torch.from_numpy(versions.labels[rows])
    if versions.data_set == "midd":
        seen = torch.sigmoid((logs - links["midd_middle"].log()) / links["midd_width"])
        # A few viewers always err. The arcsine gives every share of 30 the same variance.
        expected = (0.04 + 0.95 * seen).sqrt().asin()
        return (expected - (0.01 + 0.98 * labels).sqrt().asin()).square().mean()
    if versions.data_set == "live":
        share = torch.sigmoid((logs - links["live_middle"].log()) / links["live_width"])
        expected = links["live_least"] + links["live_range"] * share
        return torch.nn.functional.huber_loss(expected / 5, labels / 5)
    weights = torch.tensor([1.0 + (versions.kinds[row] in CODECS) for row in rows])
    misses = logs - (links["jod_scale"] * labels).log()
    return (weights * (misses**2 + 0.05**2).sqrt()).mean()


def in_tensors(torch, constants):
    return Thresholds(**{name: torch.tensor(value) for name, value in vars(constants).items()})


def refitted(torch, sources, start, steps):
    """Gradients come from torch, through the product's own formula."""
    first = {name: torch.tensor(value).log() for name, value in (vars(start) | LINKS).items()}
    logs = {name: value.clone().requires_grad_() for name, value in first.items()}
    by_set = {name: [v for v in sources if v.data_set == name] for name in DATA_SETS}
    rng = np.random.default_rng(0)

    def loss():
        values = {name: value.exp() for name, value in logs.items()}
        constants = Thresholds(**{name: values[name] for name in vars(start)})
        # A weak pull towards the start settles the constants that the data say little about.
        total = 3e-4 * sum(((logs[name] - first[name]) ** 2).sum() for name in logs)
        for name, members in by_set.items():
            for number in rng.permutation(len(members))[:2]:
                versions = members[number]
                rows = rng.permutation(len(versions.labels))[: DATA_SETS[name].batch]
                scores = log_scores(torch, constants, versions, rows)
                own = loss_of(torch, versions, rows, scores, values)
                total = total + DATA_SETS[name].weight * own / 2
        return total

    common.descend(loss, torch.optim.Adam(logs.values(), 0.04, betas=(0.85, 0.99)), steps)
    return Thresholds(**{name: logs[name].detach().exp().numpy() for name in vars(start)})


def spread(groups, logs, labels, label):
    """The highest over the lowest of the groups' scores at this `label`."""
    lines = [np.polyfit(labels[groups == one], logs[groups == one], 1) for one in set(groups)]
    return math.exp(np.ptp([np.polyval(line, label) for line in lines]))


def report(title, sources, scores):
    """`scores` has the logarithms for each of the `sources`."""
    common.print_row(title, ["count", "rank", "by source", "by kind"])
    for name in DATA_SETS:
        chosen = [pair for pair in zip(sources, scores, strict=True) if pair[0].data_set == name]
        if not chosen:
            continue
        logs = np.concatenate([own for _, own in chosen])
        labels = np.concatenate([versions.labels for versions, _ in chosen])
        kinds = np.concatenate([versions.kinds for versions, _ in chosen])
        names = np.concatenate([[v.source] * len(v.labels) for v, _ in chosen])
        cells = [str(len(logs)), spearmanr(logs, labels).statistic]
        if name == "midd":
            cells += [spread(names, logs, labels, 0.5), spread(kinds, logs, labels, 0.5)]
        if name == "live":
            seen = labels > 12
            cells += ["", spread(kinds[seen], logs[seen], labels[seen], 25)]
        common.print_row(name, cells, ".3f")
        if name == "jod":
            coded = np.isin(kinds, list(CODECS))
            rank = spearmanr(logs[coded], labels[coded]).statistic
            common.print_row("jod, encodes alone", [str(coded.sum()), rank], ".3f")


def fit(
    folder: Path,
    viewers: Path | None = None,
    steps: int = 1000,
    folds: int = 0,
    write: bool = False,
):
    """Fit the thresholds. --steps 0 checks the shipped ones.

    --folds N instead fits N times, and scores each source by the fit that left it out.

    --write also raises the score's version. Then set its `unit`, and refit
    its prediction by `fit/target.py`.
    """
    torch = common.seeded_torch()
    torch.set_flush_denormal(True)
    sources = list(scored_clips(folder))
    if viewers:
        sources += [*rated_pictures(viewers / "midd"), *rated_pictures(viewers / "live")]
    first = Thresholds.of(UNTAUGHT) if folds else SCORE.thresholds
    fits = []
    for fold in range(folds or 1):
        kept = [v for number, v in enumerate(sources) if not folds or number % folds != fold]
        fits.append(refitted(torch, kept, first, steps) if steps else first)
    # A flatter score would have smaller spreads, so all are made as steep as the shipped one.
    steepness = SCORE.thresholds.power * SCORE.thresholds.growth
    fits = [replace(one, power=steepness / one.growth) for one in fits]
    scores = [
        log_scores(torch, in_tensors(torch, fits[number % len(fits)]), versions, slice(None))
        for number, versions in enumerate(sources)
    ]
    report("left out" if folds else "fitted", sources, [own.numpy() for own in scores])
    if steps and not folds:
        rounded = {name: common.significant(value) for name, value in vars(fits[0]).items()}
        changes = {"identity": {"version": SCORE.version + 1}, "thresholds": rounded}
        common.report_fit("score", changes, write)


def unit_row(earlier, clip):
    """For each CRF, the logarithms of the earlier score and of today's."""
    output = common.scratch("out.mkv")
    rows = []
    for crf in UNIT_CRFS:
        common.ffmpeg("-i", clip, "-an", "-c:v", "libx264", "-crf", crf, output)
        before = json.loads(common.run(earlier, "score", clip, output, "--json").printed)["jnd"]
        energies = [SCORE.energy_of(score) for score in common.frame_scores(clip, output)]
        rows.append(np.log([before, SCORE.jnds(np.mean(energies))]))
    return rows


def unit(earlier: Path, clips: list[Path], write: bool = False):
    """Scale the score to an earlier release's on ordinary encodes. EARLIER is that one's `jndenc`.

    The two then agree in the mean, and rise alike with the CRF, so targets keep their meaning.
    """
    logs = np.array(common.in_parallel(unit_row, [(earlier, clip) for clip in clips]))
    ratios = np.exp(logs[..., 1] - logs[..., 0])
    common.print_row("today's over the earlier", [f"CRF {crf}" for crf in UNIT_CRFS])
    for clip, row in zip(clips, ratios, strict=True):
        common.print_row(clip.stem, row, ".2f")
    common.print_row("median", np.median(ratios, axis=0), ".2f")
    rise_before, rise_now = (logs[:, -1] - logs[:, 0]).mean(axis=0)
    stretch = rise_before / rise_now
    power = SCORE.thresholds.power * stretch
    excess = (stretch * logs[..., 1] - logs[..., 0]).mean()
    scaled = {"unit": SCORE.thresholds.unit * np.exp(excess / power), "power": power}
    rounded = {name: common.significant(value) for name, value in scaled.items()}
    common.report_fit("score", {"thresholds": rounded}, write)


if __name__ == "__main__":
    common.run_script(__doc__, samples, fit, unit)
