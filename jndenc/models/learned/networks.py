"""The codec that stands for the visual system's signal loss, and the JND generator."""

import functools

import torch
from torch import Tensor, nn
from torch.nn import functional

# Channels of the codec's hidden layers, of its latent, and of the generator's first layer.
SIZES = {"small": (32, 96, 16), "paper": (128, 128, 64)}
STRIDE = 8
# Puts a quantiser step of 1 near the error of 40 dB from the first step of training.
_LATENT_GAIN = 24.0


class GDN(nn.Module):
    """Ballé's generalised divisive normalisation, or its inverse."""

    def __init__(self, channels: int, inverse: bool = False) -> None:
        super().__init__()
        self.inverse = inverse
        # Both are stored as roots, which keeps them positive.
        self.beta = nn.Parameter(torch.ones(channels))
        self.gamma = nn.Parameter(0.3 * torch.eye(channels) + 0.01)

    def forward(self, x: Tensor) -> Tensor:
        pool = functional.conv2d(x * x, self.gamma.square()[..., None, None], self.beta**2 + 1e-4)
        return x * (pool.sqrt() if self.inverse else pool.rsqrt())


def _agreeing(activation: Tensor, gradient: Tensor) -> Tensor:
    return gradient * (gradient * activation > 0)


class Codec(nn.Module):
    """Table I. The entropy coder is lossless, so only its rate is modelled."""

    def __init__(self, hidden: int, latent: int) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            nn.Conv2d(a, b, 5, 2, 2) for a, b in ((3, hidden), (hidden, hidden), (hidden, latent))
        )
        self.up = nn.ModuleList(
            nn.ConvTranspose2d(a, b, 5, 2, 2, 1)
            for a, b in ((latent, hidden), (hidden, hidden), (hidden, 3))
        )
        self.norms = nn.ModuleList(GDN(hidden) for _ in range(2))
        self.inverse_norms = nn.ModuleList(GDN(hidden, inverse=True) for _ in range(2))
        self.centre = nn.Parameter(torch.zeros(1, latent, 1, 1))
        self.log_spread = nn.Parameter(torch.zeros(1, latent, 1, 1))

    def analyse(self, image: Tensor, guided: bool = False) -> Tensor:
        """The latent, in quantiser steps.

        With `guided`, a gradient passes a GDN layer only where it has the sign of the activation.
        That is guided backpropagation's rule for a ReLU, extended to signed activations.
        """
        x = image - 0.5
        for convolve, normalise in zip(self.down, self.norms, strict=False):
            x = normalise(convolve(x))
            if guided:
                x.register_hook(functools.partial(_agreeing, x.detach()))
        return self.down[2](x) * _LATENT_GAIN

    def synthesise(self, latent: Tensor) -> Tensor:
        x = latent / _LATENT_GAIN
        for convolve, restore in zip(self.up, self.inverse_norms, strict=False):
            x = restore(convolve(x))
        return self.up[2](x) + 0.5

    def decode(self, latent: Tensor) -> Tensor:
        """Quantise and synthesise. Gradients pass straight through the rounding."""
        return self.synthesise(latent + (latent.round() - latent).detach())

    def bits(self, latent: Tensor) -> Tensor:
        """The code length under one logistic distribution per channel."""
        distance, scale = (latent - self.centre).abs(), torch.exp(-self.log_spread)
        mass = torch.sigmoid((0.5 - distance) * scale) - torch.sigmoid((-0.5 - distance) * scale)
        return -torch.log2(mass + 1e-9).sum()


class Generator(nn.Module):
    """An autoencoder with skips: the image and its two maps in, RGB thresholds out."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            nn.Conv2d(a, b, 3, stride, 1, padding_mode="replicate")
            for a, b, stride in ((7, width, 1), (width, 2 * width, 2), (2 * width, 3 * width, 2))
        )
        self.middle = nn.Conv2d(3 * width, 3 * width, 3, 1, 1)
        self.up = nn.ModuleList(
            nn.ConvTranspose2d(a * width, b * width, 4, 2, 1) for a, b in ((3, 2), (2, 1))
        )
        self.last = nn.Conv2d(width, 3, 3, 1, 1, padding_mode="replicate")

    def forward(self, image: Tensor, attention: Tensor, sensitivity: Tensor) -> Tensor:
        x, skips = torch.cat([4 * (image - 0.5), attention, sensitivity], dim=1), []
        for layer in self.down:
            x = functional.leaky_relu(layer(x), 0.1)
            skips.append(x)
        x = functional.leaky_relu(self.middle(x), 0.1)
        for layer, skip in zip(self.up, skips[1::-1], strict=True):
            x = functional.leaky_relu(layer(x), 0.1) + skip
        # From 0 to half the range, starting near 6 levels.
        return 0.5 * torch.sigmoid(self.last(x) - 3)


class HvsSdNetwork(nn.Module):
    def __init__(self, size: str) -> None:
        super().__init__()
        hidden, latent, width = SIZES[size]
        self.size = size
        self.codec = Codec(hidden, latent)
        self.generator = Generator(width)


def device() -> torch.device:
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps" if torch.backends.mps.is_available() else "cpu")
