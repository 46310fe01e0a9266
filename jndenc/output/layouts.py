"""Choose the channel layout in which sound is encoded.

Given any layout but a few, ffmpeg's Opus encoder refuses, and its AAC encoder writes a description
that browsers do not play. The 5.1 of AC-3 and DTS is such a layout, though only by its name.
"""

from collections.abc import Collection

import av

_XIPH = ("mono", "stereo", "3.0", "quad", "5.0", "5.1", "6.1", "7.1")
# Each from the fewest channels to the most.
_PLAYABLE = {
    "aac": ("mono", "stereo", "3.0", "4.0", "5.0", "5.1", "7.1"),
    "opus": _XIPH,
    "vorbis": _XIPH,
}


def _speakers(layout: str) -> set[str]:
    """A single pair behind the listener is the same, whether it is called side or back."""
    names = {channel.name for channel in av.AudioLayout(layout).channels}
    if "BL" not in names:
        return {{"SL": "BL", "SR": "BR"}.get(name, name) for name in names}
    return names


def _is_named(layout: str) -> bool:
    return "FL" in _speakers(layout) or _speakers(layout) == {"FC"}


def channel_count(layout: str) -> int:
    return av.AudioLayout(layout).nb_channels


def widest(layouts: Collection[str]) -> str:
    return max(sorted(layouts), key=channel_count)


def layout_for(codec: str, layout: str) -> str:
    """The smallest layout that players know for this codec and that has all of these speakers.

    If none has, it is the largest, and ffmpeg mixes the rest in. `codec` is a name such as "aac".
    """
    playable = _PLAYABLE.get(codec, ())
    if not _is_named(layout):
        fitting = [name for name in playable if channel_count(name) == channel_count(layout)]
        return next(iter(fitting), "")
    if not playable:
        return layout
    fitting = [name for name in playable if _speakers(layout) <= _speakers(name)]
    return fitting[0] if fitting else playable[-1]


def is_remixed(before: str, after: str) -> bool:
    """Whether some speaker's sound has had to go to others."""
    if _is_named(before) and _is_named(after) and not _speakers(before) <= _speakers(after):
        return True
    return channel_count(after) < channel_count(before)
