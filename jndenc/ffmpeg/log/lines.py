"""Put a running ffmpeg's log together into whole lines.

ffmpeg writes a line of its stream list in pieces, and a message from another thread may land
between them. Whoever left that line out would lose the message with it.
"""

import re

from jndenc.ffmpeg.log import messages

# A progress report ends in a carriage return alone.
_PIECE = re.compile(rb"[^\r\n]*[\r\n]|[^\r\n]+")
_ENDS = (b"\r", b"\n")
_OF_A_STREAM = re.compile(rb"\n|:\d|\[0x| ?\(|[:,] |[\d.]+k? (?:fps|tb[rn])|SAR ")


def _interrupts(line: bytes, piece: bytes) -> bool:
    """Whether a piece is not the next of this unfinished line."""
    message = messages.without_prefix(line.decode(errors="replace"))
    if message.startswith("  Stream #") and "->" not in message:
        return not (_OF_A_STREAM.match(piece) or piece.startswith(b" -> "))
    # The list ends its other lines with a piece that holds nothing else.
    return message.startswith("    ") and piece.endswith(_ENDS) and len(piece) > 1


class Lines:
    """Give `add` what ffmpeg writes, and b"" at the end.

    Only if that comes `piecewise`, one write at a time, can an intruding message be told apart.
    """

    def __init__(self, piecewise: bool) -> None:
        self._piecewise = piecewise
        self._line = b""
        self._intruder = b""

    def add(self, written: bytes) -> list[bytes]:
        """Return the lines that are now whole."""
        if not written:
            return [rest for rest in (self._line, self._intruder) if rest]
        whole = []
        for piece in _PIECE.findall(written):
            if self._piecewise and self._line and _interrupts(self._line, piece):
                self._intruder += piece
            else:
                self._line += piece
            if self._intruder.endswith(_ENDS):
                whole.append(self._intruder)
                self._intruder = b""
            if self._line.endswith(_ENDS):
                whole.append(self._line)
                self._line = self._intruder
                self._intruder = b""
        return whole
