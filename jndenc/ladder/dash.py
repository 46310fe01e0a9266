"""Write a ladder's DASH manifest, by ISO/IEC 23009-1 and DASH-IF's guidelines.

The schema fixes the order of an element's children, which is that in which they are added here.
"""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from jndenc.ladder import names
from jndenc.ladder.languages import UNKNOWN, Choice
from jndenc.ladder.offer import Offer, Video
from jndenc.ladder.segments import Rendition

ROLE = "urn:mpeg:dash:role:2011"
CICP = "urn:mpeg:mpegB:cicp"
_NAMESPACE = "urn:mpeg:dash:schema:mpd:2011"
_PROFILE = "urn:mpeg:dash:profile:isoff-live:2011"
_CHANNEL_COUNT = "urn:mpeg:dash:23003:3:audio_channel_configuration:2011"
# In this scheme, 1 is sound for those who do not see, and 2 subtitles for those who do not hear.
_TV_PURPOSE = "urn:tva:metadata:cs:AudioPurposeCS:2007"
_TV_PURPOSES = {"description": "1", "caption": "2"}


def _descriptor(parent: Element, kind: str, scheme: str, value: object) -> None:
    SubElement(parent, kind, schemeIdUri=scheme, value=str(value))


def _adaptation_set(period: Element, kind: str, media_type: str) -> Element:
    fields = {"id": str(len(period)), "contentType": kind, "mimeType": media_type}
    return SubElement(period, "AdaptationSet", fields)


def _representation(group: Element, rendition: Rendition, fields: dict[str, str]) -> None:
    group.attrib |= {"segmentAlignment": "true", "startWithSAP": "1"}
    own = {"id": str(rendition.number), "codecs": rendition.codecs}
    own["bandwidth"] = str(rendition.peak)
    element = SubElement(group, "Representation", own | fields)
    if rendition.channels:
        _descriptor(element, "AudioChannelConfiguration", _CHANNEL_COUNT, rendition.channels)
    files = {"initialization": names.HEADER, "media": names.SEGMENT, "startNumber": "1"}
    template = SubElement(element, "SegmentTemplate", files, timescale=str(rendition.scale))
    timeline = SubElement(template, "SegmentTimeline")
    for duration, alike in itertools.groupby(np.diff(rendition.edges).tolist()):
        entry = SubElement(timeline, "S", {} if len(timeline) else {"t": "0"}, d=str(duration))
        if repeats := len(list(alike)) - 1:
            entry.set("r", str(repeats))


def _describe_captions(group: Element, services: Sequence[str]) -> None:
    """By SCTE 214-1."""
    old = [f"{name}={UNKNOWN}" for name in services if name.startswith("CC")]
    numbers = [name.removeprefix("SERVICE") for name in services if not name.startswith("CC")]
    new = [f"{number}=lang:{UNKNOWN}" for number in numbers]
    for standard, listed in (("608", old), ("708", new)):
        if listed:
            scheme = f"urn:scte:dash:cc:cea-{standard}:2015"
            _descriptor(group, "Accessibility", scheme, ";".join(listed))


def _add_video(period: Element, offer: Offer, rungs: Sequence[Video]) -> None:
    group = _adaptation_set(period, "video", "video/mp4")
    top = rungs[0].format
    shape = (Fraction(top.width, top.height) * (top.aspect or 1)).limit_denominator(1000)
    group.set("maxWidth", str(top.width))
    group.set("maxHeight", str(top.height))
    group.set("par", f"{shape.numerator}:{shape.denominator}")
    group.set("frameRate", f"{top.rate.numerator}/{top.rate.denominator}")
    if len(offer.videos) > 1:
        group.set("selectionPriority", str(1 + rungs[0].efficiency + 10 * rungs[0].is_hdr))
    if rungs[0].is_hdr:
        # A player passes over a set whose essential properties it does not know. That is only
        # right where it has another one to play.
        has_sdr = not all(rung.is_hdr for rung in offer.rungs)
        kind = "EssentialProperty" if has_sdr else "SupplementalProperty"
        _descriptor(group, kind, f"{CICP}:ColourPrimaries", top.colour.primaries)
        _descriptor(group, kind, f"{CICP}:TransferCharacteristics", top.colour.transfer)
        _descriptor(group, kind, f"{CICP}:MatrixCoefficients", top.colour.matrix)
    _describe_captions(group, rungs[0].captions)
    _descriptor(group, "Role", ROLE, "main")
    for rendition, video, _ in rungs:
        aspect = Fraction(video.aspect or 1)
        size = {"width": str(video.width), "height": str(video.height)}
        _representation(
            group, rendition, size | {"sar": f"{aspect.numerator}:{aspect.denominator}"}
        )


def role_of(choice: Choice, ordinary: str) -> str:
    """Players prefer a `main` track in the viewer's language, so each language has one."""
    if choice.purpose == "ordinary":
        return "alternate" if ordinary == "main" and not choice.is_first else ordinary
    return "forced-subtitle" if choice.purpose == "forced" else choice.purpose


def _describe(group: Element, choice: Choice, ordinary: str) -> None:
    group.set("lang", choice.language)
    SubElement(group, "Label").text = choice.name
    if choice.purpose in _TV_PURPOSES:
        _descriptor(group, "Accessibility", _TV_PURPOSE, _TV_PURPOSES[choice.purpose])
    _descriptor(group, "Role", ROLE, role_of(choice, ordinary))
    if choice.is_default and role_of(choice, ordinary) != "main":
        _descriptor(group, "Role", ROLE, "main")


def _add_sounds(period: Element, offer: Offer) -> None:
    # Without a language to go by, a player takes the first set.
    for choice, renditions in sorted(offer.voices, key=lambda voice: not voice.choice.is_default):
        for sound in renditions if offer.is_sound_chosen else reversed(renditions):
            group = _adaptation_set(period, "audio", "audio/mp4")
            group.set("selectionPriority", "2" if choice.is_default else "1")
            _describe(group, choice, "main")
            _representation(group, sound, {"audioSamplingRate": str(sound.sample_rate)})


def _add_texts(period: Element, offer: Offer, folder: Path) -> None:
    for choice in offer.texts:
        name = names.text(choice.number)
        group = _adaptation_set(period, "text", "text/vtt")
        _describe(group, choice, "subtitle")
        rate = math.ceil(8 * (folder / name).stat().st_size / offer.seconds)
        element = SubElement(group, "Representation", id=f"text-{choice.number}")
        element.set("bandwidth", str(rate))
        SubElement(element, "BaseURL").text = name


def write_manifest(folder: Path, offer: Offer) -> None:
    root = Element("MPD", xmlns=_NAMESPACE, profiles=_PROFILE, type="static")
    root.set("mediaPresentationDuration", f"PT{offer.seconds:.3f}S")
    root.set("maxSegmentDuration", f"PT{math.ceil(offer.longest_segment * 1000) / 1000}S")
    root.set("minBufferTime", f"PT{2 * math.ceil(offer.longest_segment)}S")
    period = SubElement(root, "Period", id="0", start="PT0S")
    # Some players take the first set that they decode.
    for rungs in sorted(offer.videos, key=lambda rungs: -rungs[0].efficiency):
        _add_video(period, offer, rungs)
    _add_sounds(period, offer)
    _add_texts(period, offer, folder)
    ElementTree.indent(root)
    (folder / names.MANIFEST).write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))
