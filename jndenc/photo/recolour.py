"""Bring a picture in any `Space` to 8 bits on sRGB's curve, which JPEG's errors are made for."""

import contextlib
import io

import numpy as np
from PIL import Image

from jndenc.core.planes import Array, floats
from jndenc.photo import exif, spaces
from jndenc.photo.spaces import Space

_CODES = np.linspace(0, 1, 1 << 16)
# HDR keeps its light up to this share of white, and the rest is squeezed in above.
_KNEE = 0.6
_STRIP_ROWS = 64


def _decoded_deeply(data: bytes, format: str | None) -> Array:
    """RGB as uint16; empty if that fails. Pillow gives colour in 8 bits only."""
    if format == "HEIF":
        import pillow_heif

        pixels = np.asarray(pillow_heif.open_heif(data, convert_hdr_to_8bit=False))
        return np.atleast_3d(pixels)[..., :3] if pixels.dtype == np.uint16 else np.empty(0)
    import av

    demuxer = {"PNG": "png_pipe", "TIFF": "tiff_pipe", "AVIF": "mp4"}.get(format or "")
    if demuxer:
        failures = av.FFmpegError, IndexError, StopIteration
        with contextlib.suppress(*failures), av.open(io.BytesIO(data), "r", demuxer) as file:
            frame = next(file.decode(video=0))
            if frame.format.components[0].bits > 8:
                return frame.to_ndarray(format="rgb48le")
    return np.empty(0)


def _codes(image: Image.Image, data: bytes, format: str | None, orientation: int) -> Array:
    """Grey or RGB as (height, width, channels) in uint16, from all the bits that the file has.

    A linear or HDR picture that is cut to 8 bits first has bands.
    """
    if image.mode.startswith("I"):
        return np.atleast_3d(np.asarray(image).clip(0, 65535).astype(np.uint16))
    grey = image.mode in ("1", "L", "LA")
    opaque = image.convert("RGBA") if image.mode == "P" else image
    shallow = np.atleast_3d(np.asarray(opaque.convert("L" if grey else "RGB")))
    deep = _decoded_deeply(data, format)
    if deep.size:
        planes = [Image.fromarray(deep[..., c]) for c in range(deep.shape[2])]
        deep = np.dstack([np.asarray(exif.turned(plane, orientation)) for plane in planes])
        deep = deep[..., :1] if grey else deep
    # The other decoder may have given a tile or another picture of the file.
    if deep.shape == shallow.shape and np.abs(deep[::8] / 257 - shallow[::8]).mean() < 2:
        return deep
    return shallow.astype(np.uint16) * np.uint16(257)


def _bytes(light: Array) -> Array:
    return np.rint(255 * spaces.to_srgb(light.clip(0, 1))).astype(np.uint8)


def _tone_mapped(light: Array, space: Space, peak: float) -> Array:
    """Linear sRGB for an ordinary display, which shows `peak` as its white."""
    colour, to_xyz = light.shape[2] == 3, spaces.to_xyz(space.primaries)
    if space.curve is spaces.hlg:
        light = spaces.hlg_shown(light, light @ floats(to_xyz[1:2].T) if colour else light)
    if colour:
        matrix = np.linalg.solve(spaces.to_xyz(spaces.SRGB), to_xyz)
        light = np.maximum(light @ floats(matrix.T), 0)
    # Reinhard's curve on the largest channel, so that hues stay.
    largest = np.maximum(light.max(axis=2, keepdims=True), _KNEE)
    above, room = (largest - _KNEE) / (1 - _KNEE), (max(peak, 1) - _KNEE) / (1 - _KNEE)
    squeezed = _KNEE + (1 - _KNEE) * above * (1 + above / room**2) / (1 + above)
    return light * (squeezed / largest)


def converted(
    image: Image.Image, space: Space, data: bytes, format: str | None, orientation: int
) -> Image.Image:
    """HDR becomes sRGB, and any other picture keeps its primaries. Transparency stays.

    `image` was read from `data` in this `format`, and turned from this EXIF `orientation`.
    """
    codes = _codes(image, data, format, orientation)
    full = np.clip((_CODES * 65535 / 256 - 16) / 219, 0, 1) if space.narrow else _CODES
    light = floats((space.curve or spaces.from_srgb)(full))
    if space.hdr:
        peak = light[codes.max()]
        peak = spaces.hlg_shown(peak, peak) if space.curve is spaces.hlg else peak
        strips = (codes[top : top + _STRIP_ROWS] for top in range(0, len(codes), _STRIP_ROWS))
        pixels = np.vstack([_bytes(_tone_mapped(light[s], space, float(peak))) for s in strips])
    else:
        pixels = _bytes(light)[codes]
    result = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    if image.has_transparency_data:
        result.putalpha(image.convert("RGBA").getchannel("A"))
    return result
