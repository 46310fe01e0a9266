"""Turn a title's encoded rungs and its other streams into the files that players fetch."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jndenc.core.errors import EncoderError
from jndenc.engine.plan import EncodePlan
from jndenc.ladder import dash, hls, segments, thumbnails
from jndenc.ladder.languages import choices
from jndenc.ladder.offer import Offer, Video, Voice
from jndenc.ladder.segments import Rendition, WholeStream
from jndenc.ladder.subtitles import caption_services
from jndenc.ladder.tracks import Tracks
from jndenc.pieces.joining import Piece

# Seconds by which sound may come out shorter, through an encoder's delay and padding.
_SOUND_SLACK = 0.3
# The picture keeps its own end if that of the sound lies within so many seconds of it.
_SAME_END = 0.06


class CodedRung(NamedTuple):
    pieces: Sequence[Piece]
    plan: EncodePlan


def _captions(folder: Path, rung: Rendition) -> list[str]:
    found = (caption_services((folder / name).read_bytes()) for name in rung.files)
    return sorted(set().union(*found))


class Packager:
    """Writes into `folder`, by way of files in `work`. `spans` has each segment's frames."""

    def __init__(self, folder: Path, work: Path, spans: Sequence[range]) -> None:
        self._folder = folder
        self._work = work
        self._spans = spans
        self._wholes: list[WholeStream] = []

    def _add(self, path: Path) -> WholeStream:
        self._wholes.append(WholeStream(path, len(self._wholes)))
        return self._wholes[-1]

    def _joined(self, rung: CodedRung) -> WholeStream:
        path = self._work / f"rung-{len(self._wholes)}"
        return self._add(segments.mux_rung(segments.join_rung(rung.pieces, rung.plan, path)))

    def _cut_rungs(
        self, rungs: Sequence[CodedRung], wholes: Sequence[WholeStream], end: float
    ) -> list[Video]:
        """Those of one codec. They share one delay, since a player switches between them."""
        delay = float(max(whole.reordering for whole in wholes) / rungs[0].plan.coded.rate)
        cut = [whole.cut_video(self._folder, self._spans, end, delay) for whole in wholes]
        captions = _captions(self._folder, cut[-1])
        return [Video(one, rung.plan.coded, captions) for one, rung in zip(cut, rungs, strict=True)]

    def _cut_sounds(
        self, tracks: Tracks, wholes: Sequence[WholeStream], top: Rendition
    ) -> list[Voice]:
        *cuts, end = (edge / top.scale for edge in top.edges[1:])
        by_track: dict[int, list[Rendition]] = {}
        for (track, mapped), whole in zip(tracks.sounds, wholes, strict=True):
            rendition = whole.cut_sound(self._folder, cuts, end)
            if whole.end < (due := tracks.seconds_of(mapped.stream)) - _SOUND_SLACK:
                raise EncoderError(f"{rendition.playlist} lasts {whole.end:.2f} s, not {due:.2f} s")
            by_track.setdefault(track, []).append(rendition)
        return [Voice(each, by_track[each.number]) for each in choices(tracks.streams, "Sound")]

    def write(
        self, coded: Sequence[Sequence[CodedRung]], tracks: Tracks, main: int, seconds: float
    ) -> Offer:
        """`coded` has each codec's rungs. `main` is the index of the source's video."""
        folder = self._folder
        pictures = [list(map(self._joined, rungs)) for rungs in coded]
        sounds = list(map(self._add, segments.mux_tracks(tracks, main, self._work, folder)))
        sound_end = max((sound.end for sound in sounds), default=0)
        end = sound_end if sound_end > seconds + _SAME_END else seconds
        videos = [self._cut_rungs(*pair, end) for pair in zip(coded, pictures, strict=True)]
        voices = self._cut_sounds(tracks, sounds, videos[0][0].rendition)
        offer = Offer(videos, voices, choices(tracks.texts, "Subtitles"), tracks.is_chosen)
        hls.write_playlists(folder, offer)
        dash.write_manifest(folder, offer)
        small = thumbnails.cheapest_source(offer.rungs)
        key_frames = self._work / "key-frames.mp4"
        self._wholes[small.rendition.number].write_key_frames(key_frames, self._spans)
        thumbnails.write_thumbnails(folder, small, key_frames)
        return offer
