"""The conditions under which a picture is seen."""

import re
from dataclasses import dataclass

from jndenc.core.errors import UsageError, require_choice

# The pixels in one degree, on the screens of `_SCREEN_WORDS`.
DISPLAYS = {"desktop": 38.0, "tv": 57.0, "phone": 120.0}
_SCREEN_WORDS = {
    "desktop": "a 24-inch desktop screen at 0.6 m",
    "tv": "a 55-inch TV at three times its height",
    "phone": "a 6-inch phone of 2400×1080 at 0.4 m",
}
# What a picture fills at "full": all of a desktop's or a TV's screen, and the middle of a phone's.
_FULL_BOX = (1920, 1080)
_SHOWN_SIZE = r"full|at-least-full|[1-9][0-9]{1,3}x[1-9][0-9]{1,3}"


@dataclass(frozen=True)
class Viewing:
    """`shown_size` is the box that the picture fills, in the screen's pixels, as WIDTHxHEIGHT.

    "full" is the whole screen, and None gives each pixel of the picture one of the screen.
    "at-least-full" is the larger of those two, for viewers who may zoom in.
    """

    display: str = "desktop"
    shown_size: str | None = None

    def __post_init__(self) -> None:
        require_choice("display", self.display, DISPLAYS)
        if not re.fullmatch(_SHOWN_SIZE, self.shown_size or "full"):
            raise UsageError(
                f"cannot read `shown_size` {self.shown_size!r}; "
                "write 1280x720, full or at-least-full"
            )

    def _to_fill_the_screen(self, width: int, height: int) -> float:
        # A phone is turned to suit the picture.
        is_turned = self.display == "phone" and height > width
        across, down = _FULL_BOX[::-1] if is_turned else _FULL_BOX
        return min(across / width, down / height)

    def _magnification(self, width: int, height: int) -> float:
        """The size of a picture's pixel, in the screen's."""
        if not self.shown_size:
            return 1.0
        if self.shown_size == "full":
            return self._to_fill_the_screen(width, height)
        if self.shown_size == "at-least-full":
            return max(self._to_fill_the_screen(width, height), 1.0)
        across, down = map(int, self.shown_size.split("x"))
        return min(across / width, down / height)

    def zoom(self, width: int, height: int) -> float:
        """The size of a picture's pixel, over that of a desktop's."""
        return self._magnification(width, height) * DISPLAYS["desktop"] / DISPLAYS[self.display]

    @property
    def _filling_words(self) -> str:
        return "filling the screen" + (" in 16:9" if self.display == "phone" else "")

    def _words_for_any_size(self) -> str:
        if not self.shown_size:
            return "shown pixel for pixel"
        if self.shown_size == "full":
            return self._filling_words
        if self.shown_size == "at-least-full":
            return f"{self._filling_words}, or pixel for pixel if that is larger"
        return f"fitted into {self.shown_size.replace('x', '×')}"

    def _words_for_size(self, width: int, height: int) -> str:
        magnification = self._magnification(width, height)
        to_fill = self._to_fill_the_screen(width, height)
        if magnification == to_fill:
            return self._filling_words
        verb = "zoomed in to" if magnification > to_fill else "shown at"
        return f"{verb} {round(width * magnification)}×{round(height * magnification)}"

    def describe(self, width: int | None = None, height: int | None = None) -> str:
        """The words that go with any share of viewers: "on a … screen at 0.6 m, shown at 640×360".

        `width` and `height` are the picture's own, where it is one picture.
        """
        if width and height:
            size = self._words_for_size(width, height)
        else:
            size = self._words_for_any_size()
        return f"on {_SCREEN_WORDS[self.display]}, {size}"
