"""All that a ladder offers a player, from which both its manifests are written."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jndenc.engine.tone_mapping import is_hdr
from jndenc.ladder.codec_strings import AAC
from jndenc.ladder.languages import Choice
from jndenc.ladder.segments import Rendition
from jndenc.media.formats import VideoFormat

# From the codec that the most players decode to the one that needs the fewest bytes.
_FAMILIES = ("avc1", "hvc1", "av01")


class Video(NamedTuple):
    """A rung. `captions` are the services that its packets carry, by their names in HLS."""

    rendition: Rendition
    format: VideoFormat
    captions: Sequence[str]

    @property
    def efficiency(self) -> int:
        """Its codec's rank, from 0."""
        return _FAMILIES.index(self.rendition.codecs.partition(".")[0])

    @property
    def is_hdr(self) -> bool:
        return is_hdr(self.format)


class Voice(NamedTuple):
    """A sound track, and the `renditions` that the ladder has of it. The last plays everywhere."""

    choice: Choice
    renditions: list[Rendition]


def plays_everywhere(sound: Rendition) -> bool:
    return sound.codecs in (AAC, "mp4a.40.5", "mp4a.40.29") and sound.channels <= 2


@dataclass(frozen=True)
class Offer:
    """`videos` has the rungs of each codec, from the top down.

    `is_sound_chosen` says that the user has asked for the first of each voice's renditions.
    """

    videos: Sequence[Sequence[Video]]
    voices: Sequence[Voice]
    texts: Sequence[Choice]
    is_sound_chosen: bool

    @property
    def rungs(self) -> list[Video]:
        return [rung for rungs in self.videos for rung in rungs]

    @property
    def renditions(self) -> list[Rendition]:
        sounds = [sound for voice in self.voices for sound in voice.renditions]
        return [*(rung.rendition for rung in self.rungs), *sounds]

    @property
    def seconds(self) -> float:
        return float(self.rungs[0].rendition.seconds.sum())

    @property
    def longest_segment(self) -> float:
        return float(max(rendition.seconds.max() for rendition in self.renditions))
