"""The two phases of training: the codec, then the generator against the frozen codec.

A step's crops and noise come from the seed and its own number, so a resumed run repeats nothing
and ends where an unbroken one would.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from jndenc.core.planes import Array
from jndenc.models.learned import attention, losses
from jndenc.models.learned.networks import HvsSdNetwork, device
from jndenc.settings import Training

# Bits per pixel that one unit of squared error, on the 8-bit scale, is worth.
_DISTORTION_WEIGHT = 0.5
# Eq. 6's α, β and γ.
_MAGNITUDE, _QUALITY, _ATTENTION = 0.1, 1.0, 0.1
_WARM_UP_STEPS = 50
_GREY_SHARE = 0.15


def random_crop(image: Array, side: int, rng: np.random.Generator) -> Array:
    """Cut, turn and recolour uint8 (height, width, 3), which stretches a small set of photos."""
    top, left = (rng.integers(length - side + 1) for length in image.shape[:2])
    crop = np.rot90(image[top : top + side, left : left + side], int(rng.integers(4)))
    if rng.random() < _GREY_SHARE:
        return crop[..., [1, 1, 1]]
    return crop[:, ::-1, ::-1] if rng.random() < 0.25 else crop


class Trainer:
    """`images` are uint8 (height, width, 3). `losses` holds each finished step's loss."""

    def __init__(self, images: Sequence[Array], settings: Training) -> None:
        self._images, self._settings, self._device = images, settings, device()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            self.network = HvsSdNetwork(settings.size).to(self._device)
        self._optimiser = torch.optim.Adam(self.network.parameters())
        self.losses: list[float] = []

    def _codec_loss(self, image: Tensor, uniform: Callable[[Tensor], Tensor]) -> Tensor:
        codec = self.network.codec
        latent = codec.analyse(image)
        # Noise stands in for rounding, which has no gradient.
        latent = latent + uniform(latent)
        error = functional.mse_loss(codec.synthesise(latent), image) * 255**2
        return codec.bits(latent) / image[:, 0].numel() + _DISTORTION_WEIGHT * error

    def guides(self, image: Tensor, seen: attention.Trace, looked: Tensor) -> tuple[Tensor, Tensor]:
        """The two maps that the generator gets beside the image."""
        return looked, attention.guided_map(seen.image_gradient, looked)

    def judge(self, clean: tuple[Tensor, ...], noisy: tuple[Tensor, ...]) -> Tensor:
        """Eq. 4 and 5, weighted. Each side is an image, its decoded form and its attention map."""
        shift = functional.mse_loss(clean[2], noisy[2])
        return _QUALITY * losses.quality_loss(clean[1], noisy[1]) + _ATTENTION * shift

    def _generator_loss(self, image: Tensor, uniform: Callable[[Tensor], Tensor]) -> Tensor:
        codec = self.network.codec
        seen = attention.trace(codec, image)
        looked = attention.attention_map(seen.latent, seen.latent_gradient)
        jnd = self.network.generator(image, *self.guides(image, seen, looked))
        # With eq. 7's random signs, the result is a threshold and not one well-hidden pattern.
        noisy = (image + jnd * uniform(jnd).sign()).clamp(0, 1)
        judged = self.judge(
            (image, seen.decoded, looked), (noisy, *attention.perceive(codec, noisy))
        )
        return _MAGNITUDE * losses.magnitude_loss(image, jnd) + judged

    def _step(self, number: int) -> float:
        settings, rng = self._settings, np.random.default_rng([self._settings.seed, number])
        chosen = rng.integers(len(self._images), size=settings.batch)
        crops = np.stack([random_crop(self._images[i], settings.crop, rng) for i in chosen])
        image = torch.from_numpy(crops).to(self._device).permute(0, 3, 1, 2) / 255

        def uniform(like: Tensor) -> Tensor:
            return torch.from_numpy(rng.random(tuple(like.shape), np.float32) - 0.5).to(like)

        first = number < settings.codec_steps
        self.network.codec.requires_grad_(first)
        done = number if first else number - settings.codec_steps
        share = done / (settings.codec_steps if first else settings.steps)
        pace = min((done + 1) / _WARM_UP_STEPS, 1) * (1 + math.cos(math.pi * share)) / 2
        self._optimiser.param_groups[0]["lr"] = settings.learning_rate * pace
        self._optimiser.zero_grad()
        loss = (self._codec_loss if first else self._generator_loss)(image, uniform)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        self._optimiser.step()
        return loss.item()

    def run(self) -> Iterator[float]:
        """Take the steps that remain, and yield each one's loss."""
        while len(self.losses) < self._settings.codec_steps + self._settings.steps:
            self.losses.append(self._step(len(self.losses)))
            yield self.losses[-1]

    def state(self) -> dict[str, Tensor]:
        tensors = {f"network/{name}": value for name, value in self.network.state_dict().items()}
        for index, moments in self._optimiser.state_dict()["state"].items():
            tensors |= {f"adam/{index}/{name}": value for name, value in moments.items()}
        return {**tensors, "losses": torch.tensor(self.losses)}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        saved = self._optimiser.state_dict()
        for key, value in tensors.items():
            if key.startswith("adam/"):
                _, index, name = key.split("/")
                saved["state"].setdefault(int(index), {})[name] = value
        self._optimiser.load_state_dict(saved)
        names = self.network.state_dict()
        self.network.load_state_dict({name: tensors[f"network/{name}"] for name in names})
        self.losses = tensors["losses"].tolist()
