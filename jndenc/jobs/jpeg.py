"""Save a photo as the smallest JPEG that stays above its first just-noticeable difference."""

import functools
import io
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from jndenc.core.errors import InputError, UsageError, require_choice
from jndenc.core.planes import Array
from jndenc.media.files import PathLike, check_input, staged
from jndenc.media.photos import Photo, read_photo
from jndenc.rc import first_jnd

_LARGEST_SIDE = 65500


@dataclass(frozen=True, kw_only=True)
class JpegResult:
    """`mgm` is the mean gradient magnitude. Both PSNRs are of luma, in dB."""

    output: Path
    mgm: float
    target_psnr: float
    psnr: float
    quality: int
    bytes: int
    warnings: tuple[str, ...]


def _save(photo: Photo, quality: int) -> bytes:
    buffer = io.BytesIO()
    photo.image.save(buffer, "JPEG", quality=quality, optimize=True, **photo.metadata)
    return buffer.getvalue()


def _luma_psnr(data: bytes, luma: Array) -> float:
    with Image.open(io.BytesIO(data)) as image:
        decoded = np.asarray(image.convert("L"))
    return min(cv2.PSNR(luma, decoded), 100.0)


def _search(photo: Photo, luma: Array, target: float) -> tuple[int, bytes, float]:
    """Start from the DCT-domain estimate, then let real files decide."""

    @functools.cache
    def attempt(quality: int) -> tuple[int, bytes, float]:
        data = _save(photo, quality)
        return quality, data, _luma_psnr(data, luma)

    reaching = np.flatnonzero(first_jnd.estimated_psnr(luma) >= target)
    quality = int(reaching[0]) + 1 if len(reaching) else 100
    while quality < 100 and attempt(quality)[2] < target:
        quality += 1
    while quality > 1 and attempt(quality - 1)[2] >= target:
        quality -= 1
    return attempt(quality)


def compress_photo(
    source: PathLike,
    output: PathLike,
    *,
    method: str = "paper",
    bias: float = 0.0,
    overwrite: bool = False,
) -> JpegResult:
    """Write the lowest JPEG quality whose PSNR reaches the predicted first JND plus `bias` dB."""
    source, output = Path(source), Path(output)
    require_choice("method", method, ("paper",))
    if not -20 <= bias <= 40:
        raise UsageError(f"--bias {bias:g} is out of range -20 to 40 dB")
    check_input(source)
    if output.suffix.lower() not in (".jpg", ".jpeg"):
        raise UsageError(f"{output}: the output is a JPEG; name it .jpg or .jpeg")
    with staged(output, overwrite, [source]) as temporary:
        photo = read_photo(source)
        if max(photo.image.size) > _LARGEST_SIDE:
            raise InputError(f"{source}: JPEG holds {_LARGEST_SIDE} pixels a side; scale it down")
        luma = photo.luma()
        mgm = float(first_jnd.gradient_magnitude(luma).mean())
        target = first_jnd.first_jnd_psnr(mgm) + bias
        quality, data, psnr = _search(photo, luma, target)
        if psnr < target:
            photo.warnings.append(f"no quality reaches {target:.2f} dB; 100 gives {psnr:.2f} dB")
        temporary.write_bytes(data)
    return JpegResult(
        output=output,
        mgm=mgm,
        target_psnr=target,
        psnr=psnr,
        quality=quality,
        bytes=len(data),
        warnings=tuple(photo.warnings),
    )
