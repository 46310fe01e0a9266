"""Fit the visibility score to another program's: first make `samples`, then `fit` to them."""

import json
import random
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from scipy.stats import spearmanr

import jndenc
from jndenc.media.formats import working_format
from jndenc.media.source import Source
from jndenc.scoring import SCORE, thresholds, views
from jndenc.scoring.thresholds import Octave, Thresholds
from scripts import common

# One JND is this far below 10 JOD.
JND_IN_JOD = 0.8
FRAMES = 27
# So many frames of each sample are scored.
SCORED_FRAMES = 4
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
# Clips whose names begin so, and these kinds of distortion, play no part in the fit.
CLIPS_LEFT_OUT = ("dashcam", "game_rts", "parkour", "snowboard", "traffic_cam", "screen_pdf")
KINDS_LEFT_OUT = ("sharpen", "hue", "rescale", "jpeg", "vp9", "denoise")


def distort(source, kind, rng, path):
    if kind.startswith("ours"):
        jndenc.encode(source, path, jndenc.Encoder(crf=rng.uniform(*CODECS[kind])), overwrite=True)
        return
    text, *bounds = FILTERS.get(kind) or (f"-c:v lib{kind} -crf {{:.1f}}", *CODECS[kind])
    coding = common.LOSSLESS if text.startswith("-vf") else ()
    common.ffmpeg("-i", source, *text.format(rng.uniform(*bounds)).split(), *coding, path)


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
        jods = common.external_scores(scorer, source, paths)
        source.with_suffix(".json").write_text(json.dumps(dict(zip(kinds, jods, strict=True))))
        print(clip.stem, *(f"{jod:.2f}" for jod in jods), flush=True)


def blended_views(path):
    """What the eye takes in at a few of a sample's frames."""
    with Source(path) as video:
        working, _ = working_format(video.format)
        seen = [views.reduced(frame, working, 1.0, SCORE.eye) for frame in video.frames(working)]
    scorer = SCORE.scorer(working)
    reach = scorer.sampling.reach
    padded = seen[:1] * reach + seen + seen[-1:] * reach
    runs = [padded[start : start + 2 * reach + 1] for start in range(len(seen))]
    # ColorVideoVDP sees each frame late, and so the first one for longer.
    late = reach // 2
    runs = [seen[:1] * (2 * reach + 1)] * late + runs[:-late]
    places = [(2 * n + 1) * len(runs) // (2 * SCORED_FRAMES) + n % 2 for n in range(SCORED_FRAMES)]
    return [scorer.blended(runs[place]) for place in places]


def load(folder):
    """Each sample's clip, kind and loss in JOD; and octaves whose arrays have a row for each."""
    rows = []
    for record in sorted(folder.glob("*.json")):
        source = blended_views(record.with_suffix(".mkv"))
        is_whole_crop = source[0].fine.shape == (112, 192)
        for kind, jod in json.loads(record.read_text()).items():
            # On grey video, a change of colour is none.
            if jod < 9.97 and is_whole_crop:
                coded = blended_views(folder / f"{record.stem}@{kind}.mkv")
                by_frame = list(map(thresholds.octaves, source, coded))
                rows.append((record.stem, kind, 10 - jod, by_frame))
    clips, kinds, losses, found = zip(*rows, strict=True)

    def stacked(octave, part):
        return np.array([[frame[octave][part] for frame in sample] for sample in found])

    parts = range(len(Octave._fields))
    octaves = [Octave(*(stacked(n, part) for part in parts)) for n in range(len(found[0][0]))]
    return clips, np.array(kinds), np.array(losses), octaves


def scores(octaves, rows, constants, stack=np.stack):
    """Of some `rows`. It works on torch's tensors too, given their function to `stack`."""
    chosen = [Octave(*(part[rows] for part in octave)) for octave in octaves]
    means = stack([energy.mean((2, 3)) for energy in constants.energies(chosen)])
    return constants.in_jnds(thresholds.pooled(means).mean(1))


def refitted(octaves, rows, wanted, weights, steps):
    """Gradients come from torch, through the product's own formula."""
    torch = common.seeded_torch()
    torch.set_flush_denormal(True)
    start = {name: torch.tensor(value).log() for name, value in vars(SCORE.thresholds).items()}
    logs = {name: value.clone().requires_grad_() for name, value in start.items()}
    octaves = [Octave(*map(torch.tensor, octave)) for octave in octaves]
    rows, wanted, weights = map(torch.tensor, (rows, wanted, weights))

    def loss():
        batch = rows[torch.randperm(len(rows))[:24]]
        constants = Thresholds(**{name: value.exp() for name, value in logs.items()})
        miss = (scores(octaves, batch, constants, torch.stack) / wanted[batch]).log()
        # A weak pull towards the start settles the constants that the clips say little about.
        pull = sum(((logs[name] - start[name]) ** 2).sum() for name in logs)
        return (weights[batch] * (miss**2 + 0.05**2).sqrt()).mean() + 1e-4 * pull

    in_torch = SimpleNamespace(square=torch.square, sqrt=lambda x: torch.sqrt(x + 1e-12))
    with mock.patch.object(thresholds, "np", in_torch):
        common.descend(loss, torch.optim.Adam(logs.values(), 0.06, betas=(0.85, 0.99)), steps)
    return Thresholds(**{name: value.detach().exp().numpy() for name, value in logs.items()})


def fit(folder: Path, steps: int = 500, write: bool = False):
    """Fit the thresholds, and check them on what is left out. --steps 0 checks the shipped ones.

    --write also raises the score's version. Then refit its prediction, by `fit/target.py`.
    """
    clips, kinds, losses, octaves = load(folder)
    new_clip = np.array([clip.startswith(CLIPS_LEFT_OUT) for clip in clips])
    new_kind = np.isin(kinds, KINDS_LEFT_OUT)
    coded = np.isin(kinds, list(CODECS))
    screen = np.array([clip.startswith("screen") for clip in clips])
    fitted = ~(new_clip | new_kind)
    wanted = losses / JND_IN_JOD
    constants = SCORE.thresholds
    if steps:
        constants = refitted(octaves, np.flatnonzero(fitted), wanted, 1.0 + coded, steps)
    ours = scores(octaves, slice(None), constants)
    misses = JND_IN_JOD * (ours / wanted - 1)
    groups = {
        "fitted": fitted,
        "left out": ~fitted,
        "new clips": new_clip,
        "new kinds": new_kind,
        "both new": new_clip & new_kind,
        "encodes, new clips": coded & new_clip,
        "encodes, screens": coded & screen,
        "encodes, new screens": coded & screen & new_clip,
        **{kind: kinds == kind for kind in sorted(set(kinds))},
    }
    print("The rank correlation, and the miss at one JND in JOD")
    common.print_row("", ["count", "rank", "median", "its size", "within 0.1"])
    for name, group in groups.items():
        if group.sum() > 1:
            rank = spearmanr(ours[group], losses[group]).statistic
            sizes = abs(misses[group])
            spread = np.median(misses[group]), np.median(sizes), np.mean(sizes < 0.1)
            common.print_row(name, [str(group.sum()), rank, *spread], ".3f")
    if steps:
        rounded = {name: common.significant(value) for name, value in vars(constants).items()}
        changes = {"identity": {"version": SCORE.version + 1}, "thresholds": rounded}
        common.report_fit("score", changes, write)


if __name__ == "__main__":
    common.run_script(__doc__, samples, fit)
