"""Run a JPEG method until its file reaches a PSNR in luma and keeps its colours."""

from PIL import Image

from jndenc.core.planes import Array
from jndenc.photo import paper
from jndenc.photo.chroma import UNBOUNDED, Bounds, ColourGuard
from jndenc.photo.paper import Attempt


class Coder:
    """Codes one grey or RGB `image` by `method`, "best" or "paper", for any PSNR.

    However low that is, colour is guarded as for `least_psnr`.
    """

    def __init__(self, image: Image.Image, luma: Array, method: str, least_psnr: float) -> None:
        self._image, self._luma, self._method = image, luma, method
        self._guard = ColourGuard(image)
        self._least_psnr = least_psnr

    def _tighter(self, bounds: Bounds, found: Attempt, psnr: float) -> Bounds:
        return self._guard.tighter(bounds, found.data, max(psnr, self._least_psnr))

    def _paper(self, psnr: float, quality: int, found: Attempt) -> tuple[int, Attempt]:
        """Go on from libjpeg's plain file."""
        bounds = UNBOUNDED
        while (tighter := self._tighter(bounds, found, psnr)) != bounds:
            bounds = tighter
            quality, found = paper.compress(self._image, self._luma, psnr, bounds=bounds)
        return quality, found

    def _best(self, psnr: float) -> Attempt:
        from jndenc.photo import best

        bounds = UNBOUNDED
        while True:
            found = best.compress(self._image, self._luma, psnr, bounds=bounds)
            tighter = self._tighter(bounds, found, psnr)
            if tighter == bounds:
                return found
            bounds = tighter

    def reach(self, psnr: float) -> tuple[int, Attempt]:
        """Return libjpeg's quality for `psnr`, and the file."""
        quality, plain = paper.compress(self._image, self._luma, psnr)
        if self._method == "paper":
            return self._paper(psnr, quality, plain)
        ours = self._best(psnr)
        # Guarding only adds bytes, so a file that has lost is not worth it.
        if paper.preferred((plain, ours), psnr) is ours:
            return quality, ours
        # libjpeg wins on the tiniest pictures, and where the source has its tables already.
        quality, guarded = self._paper(psnr, quality, plain)
        return quality, paper.preferred((guarded, ours), psnr)
