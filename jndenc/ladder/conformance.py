"""Hold a ladder's folder to the rules of HLS and DASH, before it gets its name.

"RFC" is RFC 8216, and "Apple" its HLS authoring specification. Each fault names its rule.
"""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from jndenc.core.planes import Array
from jndenc.ladder import names
from jndenc.ladder.hls import CHARACTERISTICS, RANGES
from jndenc.ladder.languages import language_tag
from jndenc.ladder.read_back import Playlist, Stream, Tag, read_stream, tags
from jndenc.ladder.subtitles import TIMESTAMP_MAP
from jndenc.rc.reencoding import segment_rates

# Seconds by which two statements of one time may differ: for rounding, and for sound, which is cut
# between packets and may begin with some that are not heard.
_ROUNDING = 0.002
_SOUND_PACKETS = 0.2
# A track's purpose as HLS marks it, and as DASH does.
_ROLES = {CHARACTERISTICS[purpose]: purpose for purpose in CHARACTERISTICS}

Faults = Iterator[str]


def _differ(first: Array, second: Array, most: float) -> bool:
    return len(first) != len(second) or not np.allclose(first, second, 0, most)


class Conformance:
    """`spans` has the frames that each segment of a rung should hold."""

    def __init__(self, folder: Path, spans: Sequence[range]) -> None:
        self._folder = folder
        self._spans = spans
        self._master = (folder / names.MASTER).read_text("utf-8")
        self._variants = tags(self._master, "STREAM-INF")
        self._media = tags(self._master, "MEDIA")
        played = [*self._variants, *self._members("AUDIO")]
        read = functools.partial(read_stream, folder)
        self._streams = {name: read(name) for name in dict.fromkeys(t["URI"] for t in played)}
        self._top = self._streams[self._variants[0]["URI"]].playlist

    def _members(self, kind: str, group: str | None = None) -> list[Tag]:
        return [t for t in self._media if t["TYPE"] == kind and group in (None, t["GROUP-ID"])]

    def _timelines(self) -> Faults:
        for name, stream in self._streams.items():
            listed = stream.playlist
            most = _ROUNDING if stream.is_video else _SOUND_PACKETS
            decoded = stream.column("decoded")
            if stream.is_video and [*stream.column("packets")] != [*map(len, self._spans)]:
                yield f"{name} lacks frames"
            if _differ(decoded[1:], stream.column("decoded_end")[:-1], _ROUNDING):
                yield f"{name} has a gap between segments (Apple 7.3)"
            if any(_differ(t, listed.starts, most) for t in (decoded, stream.column("shown"))):
                yield f"the segments of {name} are not where it lists them (Apple 8.1)"
            if stream.is_video and _differ(listed.starts, self._top.starts, _ROUNDING):
                yield f"the segments of {name} are not aligned with the others (RFC 6.2.4)"
            if abs(listed.seconds.sum() - self._top.seconds.sum()) > most:
                yield f"{name} is not as long as the others (Apple 8.3)"
            if listed.target != self._top.target or listed.seconds.max() > listed.target + 0.5:
                yield f"{name} has a wrong target duration (RFC 4.3.3.1; Apple 8.2)"
            if "#EXT-X-PLAYLIST-TYPE:VOD" not in listed.text or "#EXT-X-ENDLIST" not in listed.text:
                yield f"{name} does not say that it is complete (Apple 8.6)"

    def _variant(self, variant: Tag) -> Faults:
        name = variant["URI"]
        video = self._streams[name]
        sounds = [self._streams[t["URI"]] for t in self._members("AUDIO", variant.get("AUDIO", ""))]
        if {each.codecs for each in (video, *sounds)} != set(variant["CODECS"].split(",")):
            yield f"{name} has other codecs than are declared (RFC 4.3.4.2; Apple 9.1)"
        if variant["RESOLUTION"] != video.size or "FRAME-RATE" not in variant:
            yield f"{name} lacks its size or frame rate (Apple 9.2, 9.15)"
        if variant["VIDEO-RANGE"] != RANGES.get(video.transfer, "SDR"):
            yield f"{name} has another dynamic range than is declared (Apple 9.16)"
        declared = self._members("CLOSED-CAPTIONS", variant.get("CLOSED-CAPTIONS", ""))
        if not video.captions <= {tag["INSTREAM-ID"] for tag in declared}:
            yield f"{name} has captions that are not declared (Apple 4.4)"

        def rates(stream: Stream) -> tuple[float, float]:
            sizes = 8 * stream.column("size")
            seconds = stream.playlist.seconds
            return segment_rates(sizes, seconds).max(), sizes.sum() / seconds.sum()

        measured = np.max([(0, 0), *map(rates, sounds)], axis=0) + rates(video)
        stated = int(variant["BANDWIDTH"]), int(variant["AVERAGE-BANDWIDTH"])
        if not np.allclose(stated, measured, 0.1):
            yield f"{name} has other bitrates than are declared (Apple 1.26, 1.27, 9.13)"

    def _groups(self) -> Faults:
        for kind in ("AUDIO", "SUBTITLES", "CLOSED-CAPTIONS"):
            groups = {
                t["GROUP-ID"]: self._members(kind, t["GROUP-ID"]) for t in self._members(kind)
            }
            named = {variant.get(kind, "NONE") for variant in self._variants} - {"NONE"}
            if named != groups.keys():
                yield f"the variants name other {kind} groups than there are (RFC 4.3.4.2)"
            if len({tuple(t["NAME"] for t in members) for members in groups.values()}) > 1:
                yield f"the {kind} groups have different members (RFC 4.3.4.1.1)"
            for group, members in groups.items():
                defaults = [tag for tag in members if tag["DEFAULT"] == "YES"]
                is_automatic = all(tag["AUTOSELECT"] == "YES" for tag in defaults)
                if (
                    len({t["NAME"] for t in members}) < len(members)
                    or defaults[1:]
                    or not is_automatic
                ):
                    yield f"the group {group} has unclear names or defaults (RFC 4.3.4.1)"
        for tag in self._media:
            if language_tag(tag.get("LANGUAGE")) != tag.get("LANGUAGE"):
                yield f"the track {tag['NAME']} lacks a language tag (RFC 5646; Apple 8.10)"

    def _sound(self) -> Faults:
        plays_everywhere: dict[str, bool] = {}
        for tag in self._members("AUDIO"):
            sound = self._streams[tag["URI"]]
            if tag["CHANNELS"] != str(sound.channels):
                yield f"{tag['URI']} has other channels than are declared (RFC 4.3.4.1)"
            is_usual = sound.codecs.startswith("mp4a.40.") and sound.channels <= 2
            plays_everywhere[tag["GROUP-ID"]] = (
                plays_everywhere.get(tag["GROUP-ID"], True) and is_usual
            )
        if plays_everywhere and not any(plays_everywhere.values()):
            yield "no group of sound is all stereo AAC (Apple 2.3)"

    def _subtitles(self) -> Faults:
        for tag in self._members("SUBTITLES"):
            listed = Playlist.read(self._folder / tag["URI"])
            if abs(listed.seconds.sum() - self._top.seconds.sum()) > _ROUNDING:
                yield f"{tag['URI']} is not as long as the picture (Apple 5.5)"
            for name in listed.files:
                if TIMESTAMP_MAP not in (self._folder / name).read_text("utf-8"):
                    yield f"{name} is not tied to the picture's times (Apple 5.3)"

    def _seeking(self) -> Faults:
        by_first_file = {stream.playlist.files[0]: stream for stream in self._streams.values()}
        offered = tags(self._master, "I-FRAME-STREAM-INF")
        if not offered:
            yield "there is no I-frame playlist (Apple 6.1)"
        for tag in offered:
            listed = Playlist.read(self._folder / tag["URI"])
            rung = by_first_file[listed.files[0]]
            is_declared = (tag["CODECS"], tag["RESOLUTION"]) == (rung.codecs, rung.size)
            has_key_frames = listed.counts == [*rung.column("key_bytes")]
            if not (is_declared and has_key_frames and "#EXT-X-I-FRAMES-ONLY" in listed.text):
                yield f"{tag['URI']} does not list its key frames (Apple 6.8, 6.10, 9.3, 9.4)"

    def _representation(self, group: Element, element: Element, name: str) -> Faults:
        stream = self._streams[name]
        template = element.find("{*}SegmentTemplate")
        assert template is not None
        entries = template.iterfind(".//{*}S")
        ticks = [int(s.attrib["d"]) for s in entries for _ in range(1 + int(s.get("r", 0)))]
        seconds = np.divide(ticks, int(template.attrib["timescale"]))
        if _differ(seconds, stream.playlist.seconds, _ROUNDING):
            yield f"the manifest has other segments than {name}"
        if element.get("codecs") != stream.codecs:
            yield f"the manifest has another codec than {name} (RFC 6381)"
        described = [(e.get("schemeIdUri", ""), e.get("value")) for e in group]
        transfers = [value for scheme, value in described if "TransferCharacteristics" in scheme]
        if stream.transfer in RANGES and transfers != [str(stream.transfer)]:
            yield f"the manifest does not state the HDR of {name}"
        if bool(stream.captions) != any("dash:cc:cea" in scheme for scheme, _ in described):
            yield f"the manifest does not state the captions of {name} (SCTE 214-1)"

    def _manifest(self) -> Faults:
        """It must offer what the playlists do, and describe it alike."""
        tracks = {tag.get("URI"): tag for tag in self._media}
        missing = {*self._streams, *(tag["URI"] for tag in self._members("SUBTITLES"))}
        for group in ElementTree.parse(self._folder / names.MANIFEST).iterfind(
            ".//{*}AdaptationSet"
        ):
            roles = [role.get("value") for role in group.iterfind("{*}Role")]
            for element in group.iterfind("{*}Representation"):
                number = element.attrib["id"]
                name = names.playlist(int(number)) if number.isdigit() else f"{number}.m3u8"
                missing.discard(name)
                if name in self._streams:
                    yield from self._representation(group, element, name)
                track = tracks.get(name, {})
                role = _ROLES.get(track.get("CHARACTERISTICS", ""))
                has_role = role in roles if role else bool(roles)
                if group.get("lang") != track.get("LANGUAGE") or not has_role:
                    yield f"the manifest gives {name} another language or role"
        yield from (f"the manifest lacks {name}" for name in sorted(missing))

    def faults(self) -> list[str]:
        checks = [self._timelines(), *map(self._variant, self._variants), self._groups()]
        checks += [self._sound(), self._subtitles(), self._seeking(), self._manifest()]
        return list(dict.fromkeys(fault for check in checks for fault in check))
