"""Run the network on a picture of any size, in tiles."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from jndenc.core.planes import Array, Floats
from jndenc.models.learned import attention
from jndenc.models.learned.networks import STRIDE, HvsSdNetwork

TILE = 512
# How far a pixel's gradient through the codec, and its threshold, depend on other pixels. With
# these margins a tile gives what the whole picture would.
_CODEC_REACH, _GENERATOR_REACH = 64, 24

Box = tuple[slice, slice]


def _tiles(shape: torch.Size, side: int, margin: int) -> Iterator[tuple[Box, Box, Box]]:
    """Yield each tile, the tile with its margin, and the place of the first in the second."""

    def spans(length: int) -> Iterator[tuple[slice, slice, slice]]:
        for start in range(0, length, side):
            stop, low = min(start + side, length), max(start - margin, 0)
            yield slice(start, stop), slice(low, stop + margin), slice(start - low, stop - low)

    for down, across in itertools.product(spans(shape[2]), spans(shape[3])):
        yield (down[0], across[0]), (down[1], across[1]), (down[2], across[2])


def _coarse(box: Box) -> Box:
    down, across = (slice(span.start // STRIDE, span.stop // STRIDE) for span in box)
    return down, across


def _as_batch(rgb: Array, device: torch.device) -> Tensor:
    grown = np.pad(rgb, [(0, -rgb.shape[0] % STRIDE), (0, -rgb.shape[1] % STRIDE), (0, 0)], "edge")
    return torch.from_numpy(grown).to(device, torch.float32).permute(2, 0, 1)[None].div_(255)


@torch.no_grad()
def analyse(network: HvsSdNetwork, rgb: Array, tile: int = TILE) -> dict[str, Floats]:
    """From (height, width, 3) on the 8-bit scale: thresholds as "rgb", and the codec's maps."""
    image = _as_batch(rgb, network.codec.centre.device)
    decoded, gradient, jnd = (torch.empty_like(image) for _ in range(3))
    coarse = (1, network.codec.centre.shape[1], *(side // STRIDE for side in image.shape[2:]))
    latent, latent_gradient = image.new_empty(coarse), image.new_empty(coarse)
    for core, wide, inner in _tiles(image.shape, tile, _CODEC_REACH):
        seen = attention.trace(network.codec, image[..., *wide])
        decoded[..., *core] = seen.decoded[..., *inner]
        gradient[..., *core] = seen.image_gradient[..., *inner]
        latent[..., *_coarse(core)] = seen.latent[..., *_coarse(inner)]
        latent_gradient[..., *_coarse(core)] = seen.latent_gradient[..., *_coarse(inner)]
    # Grad-CAM pools over the whole picture, so this cannot be done tile by tile.
    looked = attention.attention_map(latent, latent_gradient)
    del latent, latent_gradient
    for core, _, _ in _tiles(image.shape, tile, 0):
        gradient[..., *core] = attention.guided_map(gradient[..., *core], looked[..., *core])
    for core, wide, inner in _tiles(image.shape, tile, _GENERATOR_REACH):
        found = network.generator(image[..., *wide], looked[..., *wide], gradient[..., *wide])
        jnd[..., *core] = found[..., *inner]

    def array(tensor: Tensor) -> Floats:
        return tensor[0, :, : rgb.shape[0], : rgb.shape[1]].permute(1, 2, 0).cpu().numpy()

    return {
        "rgb": array(jnd.mul_(255)),
        "attention": array(looked)[..., 0],
        "sensitivity": array(gradient),
        "degraded": array(decoded.clamp_(0, 1).mul_(255)),
    }
