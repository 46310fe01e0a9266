"""Complete the muxer's playlists and manifest with what was measured, and with the subtitles."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from av.stream import Disposition, Stream

from jndenc.ladder import names
from jndenc.ladder.segments import Rendition
from jndenc.media.formats import VideoFormat
from jndenc.models.hdr import HLG, PQ

_DASH = "urn:mpeg:dash:schema:mpd:2011"
_ROLE = "urn:mpeg:dash:role:2011"
_RANGES = {PQ: "PQ", HLG: "HLG"}


@dataclass(frozen=True)
class Choice:
    """A sound or subtitle track as a player's menu offers it."""

    name: str
    language: str
    is_default: bool
    is_forced: bool


def _choices(streams: Sequence[Stream], kind: str, needs_default: bool) -> list[Choice]:
    marked = (stream for stream in streams if stream.disposition & Disposition.default)
    default = next(marked, streams[0] if streams and needs_default else None)
    choices: list[Choice] = []
    for number, stream in enumerate(streams, 1):
        language = re.sub(r"[^A-Za-z0-9-]", "", stream.language or "")
        language = "" if language == "und" else language
        title = {key.lower(): value for key, value in stream.metadata.items()}.get("title", "")
        # HLS has no way to write a double quote or a line break in a name.
        name = "".join(c if c.isprintable() else " " for c in title).replace('"', "'").strip()
        name = name or language or f"{kind} {number}"
        while name in (earlier.name for earlier in choices):
            name += f" {number}"
        is_forced = bool(stream.disposition & Disposition.forced)
        choices.append(Choice(name, language, stream is default, is_forced))
    return choices


def hevc_codec_string(record: bytes) -> str:
    """From an hvcC record, by ISO/IEC 14496-15, annex E. Older ffmpegs write only "hvc1"."""
    space = ("", "A", "B", "C")[record[1] >> 6]
    tier = "H" if record[1] & 0x20 else "L"
    compatible = int(f"{int.from_bytes(record[2:6]):032b}"[::-1], 2)
    constraints = "".join(f".{byte:02X}" for byte in record[6:12].rstrip(b"\0"))
    return f"hvc1.{space}{record[1] & 0x1F}.{compatible:X}.{tier}{record[12]}{constraints}"


def _media_line(kind: str, choice: Choice, playlist: str, more: Sequence[str]) -> str:
    fields = [f"TYPE={kind}", f'GROUP-ID="{kind.lower()}"', f'NAME="{choice.name}"']
    if choice.language:
        fields.append(f'LANGUAGE="{choice.language}"')
    fields += [f"DEFAULT={'YES' if choice.is_default else 'NO'}", "AUTOSELECT=YES", *more]
    return f'#EXT-X-MEDIA:{",".join(fields)},URI="{playlist}"'


def _media_playlist(files: Sequence[str], seconds: Sequence[float], header: str = "") -> str:
    """The muxer's own has the time of day in it, and does not say that it will never change."""
    target = max(math.floor(max(seconds) + 0.5), 1)
    lines = ["#EXTM3U", "#EXT-X-VERSION:6", f"#EXT-X-TARGETDURATION:{target}"]
    lines.append("#EXT-X-PLAYLIST-TYPE:VOD")
    if header:
        lines.append(f'#EXT-X-MAP:URI="{header}"')
    for name, length in zip(files, seconds, strict=True):
        lines += [f"#EXTINF:{length:.6f},", name]
    return "\n".join([*lines, "#EXT-X-ENDLIST", ""])


class Manifests:
    """For a `folder` that the muxer has filled. `codecs` has each stream's codec string."""

    def __init__(
        self,
        folder: Path,
        rungs: Sequence[tuple[Rendition, VideoFormat]],
        sounds: Sequence[tuple[Rendition, Stream]],
        texts: Sequence[Stream],
    ) -> None:
        self._folder = folder
        self._rungs = rungs
        self._sounds = [sound for sound, _ in sounds]
        self._renditions = [*(rung for rung, _ in rungs), *self._sounds]
        self._sound_choices = _choices([stream for _, stream in sounds], "Sound", True)
        self._text_choices = _choices(texts, "Subtitles", False)
        self._seconds = float(rungs[0][0].seconds.sum())
        self._tree = ElementTree.parse(folder / names.MANIFEST)
        self._elements = list(self._tree.iter(f"{{{_DASH}}}Representation"))
        self.codecs = [element.get("codecs", "") for element in self._elements]
        for number, (rung, _) in enumerate(rungs):
            if self.codecs[number].startswith("hvc1"):
                self.codecs[number] = hevc_codec_string(rung.extradata)

    def _variant(self, number: int) -> str:
        rung, video = self._rungs[number]
        peak = rung.peak + max((sound.peak for sound in self._sounds), default=0)
        mean = rung.bitrate + max((sound.bitrate for sound in self._sounds), default=0)
        codecs = dict.fromkeys([self.codecs[number], *self.codecs[len(self._rungs) :]])
        fields = [f"BANDWIDTH={peak}", f"AVERAGE-BANDWIDTH={mean}", f'CODECS="{",".join(codecs)}"']
        fields += [
            f"RESOLUTION={video.width}x{video.height}",
            f"FRAME-RATE={float(video.rate):.3f}",
        ]
        fields.append(f"VIDEO-RANGE={_RANGES.get(video.colour.transfer, 'SDR')}")
        if self._sounds:
            fields.append('AUDIO="audio"')
        if self._text_choices:
            fields.append('SUBTITLES="subtitles"')
        return f"#EXT-X-STREAM-INF:{','.join(fields)}\n{rung.playlist}"

    def _master(self) -> str:
        lines = ["#EXTM3U", "#EXT-X-VERSION:6", "#EXT-X-INDEPENDENT-SEGMENTS"]
        for sound, choice in zip(self._sounds, self._sound_choices, strict=True):
            channels = f'CHANNELS="{sound.channels}"'
            lines.append(_media_line("AUDIO", choice, sound.playlist, [channels]))
        for number, choice in enumerate(self._text_choices):
            forced = f"FORCED={'YES' if choice.is_forced else 'NO'}"
            lines.append(_media_line("SUBTITLES", choice, names.text(number, ".m3u8"), [forced]))
        return "\n".join([*lines, *map(self._variant, range(len(self._rungs))), ""])

    @staticmethod
    def _describe(group: Element, choice: Choice, role: str) -> None:
        group.attrib.pop("lang", None)
        if choice.language:
            group.set("lang", choice.language)
        label = Element(f"{{{_DASH}}}Label")
        label.text = choice.name
        # The schema wants these before the representations.
        group[:0] = [label, Element(f"{{{_DASH}}}Role", schemeIdUri=_ROLE, value=role)]

    def _add_text(self, period: Element, number: int, choice: Choice) -> None:
        name = names.text(number)
        kind = {"contentType": "text", "mimeType": "text/vtt"}
        group = SubElement(period, f"{{{_DASH}}}AdaptationSet", kind, id=str(len(period)))
        self._describe(group, choice, "forced-subtitle" if choice.is_forced else "subtitle")
        rate = math.ceil(8 * (self._folder / name).stat().st_size / self._seconds)
        identity = {"id": f"text-{number}", "bandwidth": str(rate)}
        element = SubElement(group, f"{{{_DASH}}}Representation", identity)
        SubElement(element, f"{{{_DASH}}}BaseURL").text = name

    def _join_rungs(self, period: Element) -> None:
        """The muxer wrote a set for each, but a player switches only within one."""
        top, *lower = period[: len(self._rungs)]
        for group in lower:
            top.extend(group.iter(f"{{{_DASH}}}Representation"))
            period.remove(group)
        for number, group in enumerate(period):
            group.set("id", str(number))

    def _complete_manifest(self) -> None:
        root = self._tree.getroot()
        longest = max(rendition.seconds.max() for rendition in self._renditions)
        root.set("maxSegmentDuration", f"PT{math.ceil(longest * 1000) / 1000}S")
        root.set("minBufferTime", f"PT{2 * math.ceil(longest)}S")
        # The muxer rounds this down to tenths, and players would stop there.
        whole = max(rendition.seconds.sum() for rendition in self._renditions)
        root.set("mediaPresentationDuration", f"PT{whole:.3f}S")
        for element, found, codec in zip(
            self._elements, self._renditions, self.codecs, strict=True
        ):
            element.set("bandwidth", str(found.peak))
            element.set("codecs", codec)
        (period,) = root.iter(f"{{{_DASH}}}Period")
        self._join_rungs(period)
        video, *sounds = period
        rate = self._rungs[0][1].rate
        video.set("frameRate", f"{rate.numerator}/{rate.denominator}")
        # Each rung has a header of its own.
        video.attrib.pop("bitstreamSwitching", None)
        for group, choice in zip(sounds, self._sound_choices, strict=True):
            self._describe(group, choice, "main" if choice.is_default else "alternate")
        for number, choice in enumerate(self._text_choices):
            self._add_text(period, number, choice)

    def write(self) -> None:
        folder = self._folder
        for number, found in enumerate(self._renditions):
            text = _media_playlist(found.files, found.seconds.tolist(), names.header(number))
            (folder / found.playlist).write_text(text)
        for number in range(len(self._text_choices)):
            text = _media_playlist([names.text(number)], [self._seconds])
            (folder / names.text(number, ".m3u8")).write_text(text)
        (folder / names.MASTER).write_text(self._master(), "utf-8")
        self._complete_manifest()
        ElementTree.register_namespace("", _DASH)
        ElementTree.indent(self._tree)
        self._tree.write(folder / names.MANIFEST, "utf-8", xml_declaration=True)
