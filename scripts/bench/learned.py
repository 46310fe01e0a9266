"""Score hvs-sd on photos that it was not trained on, with noise at the paper's 26.06 dB.

--ablate FOLDER runs the paper's three ablations instead. Each trains a new generator for --steps on
the other photos in FOLDER, against the shipped codec. None of the metrics is in the loss.
"""

from pathlib import Path

import numpy as np
import torch

import jndenc
from jndenc.experiments.train import PhotoSet
from jndenc.experiments.trainer import Trainer
from jndenc.filters.textbook.noise import add_noise, shaped_noise
from jndenc.measure.scores import score
from jndenc.models import patterns, saliency
from jndenc.models.learned import attention, weights
from scripts import common

MEAN_SQUARED_ERROR = 255**2 / 10**2.606
# Each gives the thresholds of an RGB picture.
MODELS = {
    "random": lambda rgb: np.ones(rgb.shape[:2], np.float32),
    "yang2005": jndenc.jnd_map,
    "hvs-sd, its luma map alone": lambda rgb: jndenc.jnd_map(rgb, "hvs-sd"),
    "hvs-sd": lambda rgb: jndenc.jnd_parts(rgb, "hvs-sd")["rgb"],
}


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


def retrained(kind, images, settings):
    """Train a generator as the shipped one was, and return its function from RGB to thresholds."""
    trainer = kind(images, settings)
    trainer.network.codec.load_state_dict(weights.load_network(weights.SHIPPED).codec.state_dict())
    # The trainer counts its steps by its losses, so this skips those of the codec.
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


def scored(rgb, thresholds, sign_per_channel):
    """`inject` gives a pixel's channels one sign. In training, each has its own."""
    rng = np.random.default_rng(0)
    if sign_per_channel:
        noise = thresholds * (rng.integers(0, 2, thresholds.shape, np.int8) * 2 - 1)
    else:
        noise = shaped_noise(np.atleast_3d(thresholds), "pixel", rng)
    noisy, *_ = add_noise(rgb, noise, 255, MEAN_SQUARED_ERROR, rng)
    ssimulacra, butteraugli, *_ = common.photo_scores(rgb, noisy)
    found = score(common.saved(rgb, "clean.ppm"), common.saved(noisy, "noisy.ppm"), ["vmaf_neg"])
    return ssimulacra, -butteraugli, found["vmaf_neg"]


def main(photos: list[Path], ablate: Path | None = None, steps: int = jndenc.Training.steps):
    pictures = [common.load_photo(path) for path in photos]
    # The network takes whole blocks of 8 pixels.
    pictures = [p[: p.shape[0] // 8 * 8, : p.shape[1] // 8 * 8].copy() for p in pictures]
    models = MODELS
    if ablate:
        settings = jndenc.Training(steps=steps)
        images = PhotoSet([ablate], settings.crop, photos)
        models = {"hvs-sd": MODELS["hvs-sd"]}
        for kind in (WithoutCodec, HandmadeMaps, WithoutAttentionLoss):
            models[kind.__name__] = retrained(kind, images, settings)
    print("SSIMULACRA 2, Butteraugli 3-norm and VMAF-NEG, with noise shaped by")
    for name, model in models.items():
        rows = [scored(rgb, model(rgb), sign_per_channel=bool(ablate)) for rgb in pictures]
        common.print_row(name, np.mean(rows, axis=0), ".2f")


if __name__ == "__main__":
    common.run_script(__doc__, main)
