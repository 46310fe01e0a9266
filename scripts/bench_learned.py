"""Score hvs-sd on photos that it was not trained on, with noise at the paper's 26.06 dB.

    python scripts/bench_learned.py PHOTO...                  against `random` and `yang2005`
    python scripts/bench_learned.py PHOTO... --ablate FOLDER  and the paper's three ablations

An ablation trains a new generator on the other photos in FOLDER, against the shipped codec. None
of the metrics is in the loss. They need what `bench_jpeg.py` needs.
"""

import argparse
import io
from pathlib import Path

import numpy as np
import torch
from bench_jpeg import load, scores, scratch
from PIL import Image

import jndenc
from jndenc.cli.output import print_table
from jndenc.experiments.train import PhotoSet
from jndenc.experiments.trainer import Trainer
from jndenc.filters.textbook.noise import add_noise, shaped_noise
from jndenc.measure.scores import score
from jndenc.models import patterns, saliency
from jndenc.models.learned import attention, weights


class WithoutCodec(Trainer):
    """BL-P: quality is judged on the images themselves (eq. 8)."""

    def judge(self, clean, noisy):
        return super().judge(*((image, image, looked) for image, _, looked in (clean, noisy)))


class HandmadeMaps(Trainer):
    """BL-CAM: saliency and pattern complexity guide the generator."""

    def guides(self, image, seen, looked):
        lumas = (image.mean(dim=1) * 255).byte().cpu().numpy()
        maps = [(saliency.spectral_residual(y), patterns.complexity(y) / 4) for y in lumas]
        both = torch.from_numpy(np.array(maps, np.float32)).to(image)
        return both[:, :1], both[:, 1:].expand(-1, 3, -1, -1)


class WithoutAttentionLoss(Trainer):
    """BL-L3."""

    def judge(self, clean, noisy):
        return super().judge(clean, (*noisy[:2], clean[2]))


def retrained(kind, images):
    """Train a generator as the shipped one was, and return its function from RGB to thresholds."""
    settings = jndenc.Training()
    trainer = kind(images, settings)
    trainer.network.codec.load_state_dict(weights.load_network(weights.SHIPPED).codec.state_dict())
    trainer.losses = [0.0] * settings.codec_steps
    list(trainer.run())

    @torch.no_grad()
    def thresholds(rgb):
        image = torch.tensor(rgb).permute(2, 0, 1)[None].to(trainer.network.codec.centre) / 255
        seen = attention.trace(trainer.network.codec, image)
        looked = attention.attention_map(seen.latent, seen.latent_gradient)
        jnd = trainer.network.generator(image, *trainer.guides(image, seen, looked))
        return 255 * jnd[0].permute(1, 2, 0).cpu().numpy()

    return thresholds


def scored(rgb, thresholds):
    """Thresholds of one channel give the same noise in red, green and blue, as `inject` does."""
    rng = np.random.default_rng(0)
    noise = shaped_noise(np.atleast_3d(thresholds), "pixel", rng)
    noisy, buffer = add_noise(rgb, noise, 255, 255**2 / 10**2.606, rng)[0], io.BytesIO()
    Image.fromarray(noisy).save(buffer, "PPM")
    _, ssimulacra, butteraugli, *_ = scores(rgb, buffer.getvalue())
    vmaf = score(scratch("a.ppm"), scratch("b.ppm"), ("vmaf_neg",))["vmaf_neg"]
    return ssimulacra, -butteraugli, vmaf


def main(options):
    photos = [load(path)[0] for path in options.photos]
    photos = [np.ascontiguousarray(p[: len(p) // 8 * 8, : p.shape[1] // 8 * 8]) for p in photos]
    models = {
        "random": lambda rgb: np.ones(rgb.shape[:2], np.float32),
        "yang2005": jndenc.jnd_map,
        "hvs-sd, its luma map alone": lambda rgb: jndenc.jnd_map(rgb, "hvs-sd"),
        "hvs-sd": lambda rgb: jndenc.jnd_parts(rgb, "hvs-sd")["rgb"],
    }
    if options.ablate:
        images = PhotoSet([options.ablate], jndenc.Training.crop, options.photos)
        for kind in (WithoutCodec, HandmadeMaps, WithoutAttentionLoss):
            models[kind.__name__] = retrained(kind, images)
    rows = [["Noise shaped by", "SSIMULACRA 2", "Butteraugli 3-norm", "VMAF-NEG"]]
    for name, model in models.items():
        means = np.mean([scored(rgb, model(rgb)) for rgb in photos], axis=0)
        rows.append([name, *(f"{mean:.2f}" for mean in means)])
    print_table(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("photos", nargs="+", type=Path)
    parser.add_argument("--ablate", type=Path)
    main(parser.parse_args())
