"""Write a ladder's playlists, by RFC 8216 and Apple's authoring specification."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from jndenc.ladder import names
from jndenc.ladder.languages import UNKNOWN, Choice, Purpose
from jndenc.ladder.offer import Offer, Video, plays_everywhere
from jndenc.ladder.segments import Rendition
from jndenc.models.hdr import HLG, PQ

RANGES = {PQ: "PQ", HLG: "HLG"}
CHARACTERISTICS: dict[Purpose, str] = {
    "description": "public.accessibility.describes-video",
    "caption": "public.accessibility.transcribes-spoken-dialog,"
    "public.accessibility.describes-music-and-sound",
    "commentary": "public.auxiliary-content",
}
_OPENING = ("#EXTM3U", "#EXT-X-VERSION:6")
_USUAL_GROUP = "audio"
# Apple's players start with the first variant, which should take about so many bit/s.
_FIRST_RATE = 2_000_000

# A group of sound has one rendition of each track.
_Group = Sequence[tuple[Choice, Rendition]]


def _target_duration(seconds: float) -> int:
    return max(math.floor(seconds + 0.5), 1)


def _media_playlist(
    entries: Sequence[str], seconds: Iterable[float], longest: float, tags: Sequence[str] = ()
) -> list[str]:
    lines = [*_OPENING, f"#EXT-X-TARGETDURATION:{_target_duration(longest)}"]
    lines += ["#EXT-X-PLAYLIST-TYPE:VOD", *tags]
    for entry, length in zip(entries, seconds, strict=True):
        lines += [f"#EXTINF:{length:.6f},", entry]
    return [*lines, "#EXT-X-ENDLIST"]


def _header_tag(rendition: Rendition) -> str:
    return f'#EXT-X-MAP:URI="{names.header(rendition.number)}"'


def _key_frame_playlist(rung: Rendition, longest: float) -> list[str]:
    """For seeking. Each segment's first bytes are a key frame, with what describes it."""
    counts = zip(rung.key_bytes, rung.files, strict=True)
    entries = [f"#EXT-X-BYTERANGE:{count}@0\n{name}" for count, name in counts]
    tags = "#EXT-X-I-FRAMES-ONLY", _header_tag(rung)
    return _media_playlist(entries, rung.seconds, longest, tags)


def _for_seeking(offer: Offer) -> list[Video]:
    """For each codec and picture size, the lowest rung."""
    by_kind = {(rung.efficiency, rung.format.height): rung for rung in offer.rungs}
    return list(by_kind.values())


def _sound_groups(offer: Offer) -> dict[str, _Group]:
    """One of stereo AAC, and one for each other codec and for surround.

    A player takes a variant only if it decodes all of its group. Every group must have every
    track, so stereo AAC stands in for those that lack the group's form.
    """

    def group_of(sound: Rendition) -> str:
        if plays_everywhere(sound):
            return _USUAL_GROUP
        return f"{sound.codecs.lower()}-{'surround' if sound.channels > 2 else 'stereo'}"

    def member(renditions: Sequence[Rendition], group: str) -> Rendition:
        return renditions[0] if group_of(renditions[0]) == group else renditions[-1]

    own = [group_of(voice.renditions[0]) for voice in offer.voices]
    usual = [_USUAL_GROUP] if own else []
    ordered = [*own, *usual] if offer.is_sound_chosen else [*usual, *own]
    return {
        group: [(voice.choice, member(voice.renditions, group)) for voice in offer.voices]
        for group in ordered
    }


def _media_tag(kind: str, group: str, choice: Choice, more: Sequence[str]) -> str:
    # A player could not choose by itself between two tracks of one language and purpose.
    is_automatic = choice.is_first or choice.purpose in ("description", "caption", "forced")
    fields = [f"TYPE={kind}", f'GROUP-ID="{group}"', f'NAME="{choice.name}"']
    fields += [f'LANGUAGE="{choice.language}"', f"DEFAULT={'YES' if choice.is_default else 'NO'}"]
    fields.append(f"AUTOSELECT={'YES' if is_automatic else 'NO'}")
    if choice.purpose in CHARACTERISTICS:
        fields.append(f'CHARACTERISTICS="{CHARACTERISTICS[choice.purpose]}"')
    return f"#EXT-X-MEDIA:{','.join([*fields, *more])}"


def _media_tags(offer: Offer, groups: dict[str, _Group]) -> Iterator[str]:
    for group, members in groups.items():
        for choice, sound in members:
            more = f'CHANNELS="{sound.channels}"', f'URI="{sound.playlist}"'
            yield _media_tag("AUDIO", group, choice, more)
    for choice in offer.texts:
        forced = f"FORCED={'YES' if choice.purpose == 'forced' else 'NO'}"
        more = forced, f'URI="{names.text(choice.number, ".m3u8")}"'
        yield _media_tag("SUBTITLES", "subtitles", choice, more)
    services = sorted({service for rung in offer.rungs for service in rung.captions})
    for number, service in enumerate(services):
        # Captions do not say which language they are in.
        choice = Choice(number, service, UNKNOWN, "ordinary", False, number == 0)
        yield _media_tag("CLOSED-CAPTIONS", "captions", choice, [f'INSTREAM-ID="{service}"'])


def _picture_fields(rung: Video, peak: int, mean: int, sounds: Iterable[str] = ()) -> list[str]:
    video = rung.format
    codecs = ",".join(dict.fromkeys([rung.rendition.codecs, *sounds]))
    fields = [f"BANDWIDTH={peak}", f"AVERAGE-BANDWIDTH={mean}", f'CODECS="{codecs}"']
    fields.append(f"RESOLUTION={video.width}x{video.height}")
    return [*fields, f"VIDEO-RANGE={RANGES.get(video.colour.transfer, 'SDR')}"]


def _preference(offer: Offer, rung: Video, sounds: Sequence[Rendition]) -> int:
    """HDR goes before SDR, then a higher rung, then the leaner codec, then more channels."""
    own = next(rungs for rungs in offer.videos if rungs[0].efficiency == rung.efficiency)
    below_top = [each.rendition.number for each in own].index(rung.rendition.number)
    most = max(map(len, offer.videos))
    has_surround = any(sound.channels > 2 for sound in sounds)
    return 100 * (most * rung.is_hdr + most - below_top) + 10 * rung.efficiency + has_surround


def _variant(offer: Offer, rung: Video, group: str, members: _Group) -> str:
    sounds = [sound for _, sound in members]
    peak = rung.rendition.peak + max((sound.peak for sound in sounds), default=0)
    mean = rung.rendition.bitrate + max((sound.bitrate for sound in sounds), default=0)
    fields = _picture_fields(rung, peak, mean, (sound.codecs for sound in sounds))
    fields.append(f"FRAME-RATE={float(rung.format.rate):.3f}")
    if len(offer.videos) > 1:
        # Else a player would take the codec with the most bits for the best.
        fields.append(f"SCORE={_preference(offer, rung, sounds)}")
    if sounds:
        fields.append(f'AUDIO="{group}"')
    if offer.texts:
        fields.append('SUBTITLES="subtitles"')
    if rung.captions:
        fields.append('CLOSED-CAPTIONS="captions"')
    elif not any(other.captions for other in offer.rungs):
        fields.append("CLOSED-CAPTIONS=NONE")
    return f"#EXT-X-STREAM-INF:{','.join(fields)}\n{rung.rendition.playlist}"


def _in_order(offer: Offer) -> list[Video]:
    """The rung to start with comes first. It is of the codec that the most players decode."""
    widest = min(offer.videos, key=lambda rungs: rungs[0].efficiency)
    first = min(widest, key=lambda rung: abs(math.log(rung.rendition.bitrate / _FIRST_RATE)))
    return [first, *(rung for rung in offer.rungs if rung is not first)]


def _master(offer: Offer) -> list[str]:
    groups = _sound_groups(offer)
    lines = [*_OPENING, "#EXT-X-INDEPENDENT-SEGMENTS", *_media_tags(offer, groups)]
    for group, members in groups.items() or [("", ())]:
        lines += [_variant(offer, rung, group, members) for rung in _in_order(offer)]
    for rung in _for_seeking(offer):
        own = rung.rendition
        fields = _picture_fields(rung, own.peak_of(own.key_bytes), own.mean_of(own.key_bytes))
        fields.append(f'URI="{names.key_frames(own.number)}"')
        lines.append(f"#EXT-X-I-FRAME-STREAM-INF:{','.join(fields)}")
    return lines


def write_playlists(folder: Path, offer: Offer) -> None:
    longest = offer.longest_segment
    playlists = {names.MASTER: _master(offer)}
    for each in offer.renditions:
        tags = [_header_tag(each)]
        playlists[each.playlist] = _media_playlist(each.files, each.seconds, longest, tags)
    for rung in _for_seeking(offer):
        name = names.key_frames(rung.rendition.number)
        playlists[name] = _key_frame_playlist(rung.rendition, longest)
    for choice in offer.texts:
        # Subtitles may be one segment, with a target duration of their own.
        whole = _media_playlist([names.text(choice.number)], [offer.seconds], offer.seconds)
        playlists[names.text(choice.number, ".m3u8")] = whole
    for name, lines in playlists.items():
        (folder / name).write_bytes("".join(f"{line}\n" for line in lines).encode())
