"""Put a running ffmpeg's log together into whole lines.

ffmpeg writes a line of its stream list in pieces, and a message from another thread may land
between them. Whoever left that line out would lose the message with it.
"""

import re
from typing import NamedTuple

from jndenc.ffmpeg.log import messages

# A progress report ends in a carriage return alone.
_PIECE = re.compile(r"[^\r\n]*[\r\n]|[^\r\n]+")
_ENDS = ("\r", "\n")
_OF_A_STREAM = re.compile(r"\n|:\d|\[0x| ?\(|[:,] | -> |[\d.]+k? (?:fps|tb[rn])")
_ORIGIN = re.compile(r"\[.* @ \w+\] ")


class Line(NamedTuple):
    """One that `intrudes` came in the middle of another, and lacks its "[name @ address]"."""

    text: str
    intrudes: bool = False


class LineAssembler:
    """Give `add` what ffmpeg writes, and b"" at the end.

    Only if that comes `piecewise`, one write at a time, can an intruding message be told apart.
    """

    def __init__(self, piecewise: bool) -> None:
        self._piecewise = piecewise
        self._line = ""
        self._intruder = ""

    def _is_listing(self) -> bool:
        return messages.without_prefix(self._line).startswith(("  Stream #", "    "))

    def _intrudes(self, piece: str) -> bool:
        """Whether a piece is not the next of the unfinished line of the list."""
        if _ORIGIN.fullmatch(piece) or self._intruder.endswith("] "):
            return True
        if messages.without_prefix(self._line).startswith("  Stream #"):
            return not _OF_A_STREAM.match(piece)
        # The list ends its other lines with a piece that holds nothing else.
        return piece.endswith(_ENDS) and len(piece) > 1

    def _take(self, piece: str) -> None:
        if not (self._piecewise and self._is_listing()):
            self._line += piece
        elif not (self._intruder or messages.without_prefix(piece)):
            # After an intruder, ffmpeg gives the time and the level again, as for a new line.
            return
        elif self._intrudes(piece):
            self._intruder += piece
        else:
            self._line += piece

    def add(self, written: bytes) -> list[Line]:
        """Return the lines that are now whole. Bytes that are not UTF-8 become surrogates."""
        if not written:
            return [Line(rest) for rest in (self._line, self._intruder) if rest]
        whole = []
        for piece in _PIECE.findall(written.decode(errors="surrogateescape")):
            self._take(piece)
            if self._intruder.endswith(_ENDS):
                whole.append(Line(self._intruder, intrudes=True))
                self._intruder = ""
            if self._line.endswith(_ENDS):
                whole.append(Line(self._line))
                self._line = self._intruder
                self._intruder = ""
        return whole
