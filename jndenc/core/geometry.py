"""How a picture holds a scene: flat or as a panorama, for one eye or for two."""

from typing import TYPE_CHECKING, NamedTuple

from jndenc.core.errors import require_choice

if TYPE_CHECKING:
    from jndenc.core.planes import Array

PROJECTIONS = ("equirect", "flat")
PACKINGS = ("side-by-side", "top-bottom", "mono")


class Geometry(NamedTuple):
    """None leaves either to the source's tags."""

    projection: str | None = None
    stereo: str | None = None

    def checked(self) -> "Geometry":
        require_choice("projection", self.projection or "flat", PROJECTIONS)
        require_choice("stereo", self.stereo or "mono", PACKINGS)
        return self

    @property
    def is_panorama(self) -> bool:
        return self.projection == "equirect"

    @property
    def is_stereo(self) -> bool:
        return self.stereo in PACKINGS[:2]

    def eyes(self, plane: "Array") -> list["Array"]:
        """Each eye's part of a plane. Of an odd size, the second has the spare row or column."""
        rows, columns = plane.shape[:2]
        if self.stereo == "side-by-side" and columns > 1:
            return [plane[:, : columns // 2], plane[:, columns // 2 :]]
        if self.stereo == "top-bottom" and rows > 1:
            return [plane[: rows // 2], plane[rows // 2 :]]
        return [plane]

    def packed(self, eyes: list["Array"]) -> "Array":
        """Undo `eyes`."""
        import numpy as np

        return np.concatenate(eyes, axis=int(self.stereo == "side-by-side"))


AS_TAGGED = Geometry()
