"""Small pictures for a player's seek bar: sheets of them, with an index in WebVTT."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

from jndenc import ffmpeg
from jndenc.engine.tone_mapping import to_sdr
from jndenc.ladder import names
from jndenc.ladder.offer import Video

# In pixels.
_LONGER_SIDE = 160
# The most that a sheet has across, and down.
_SIDE_BY_SIDE = 10


def _size(rung: Video) -> tuple[int, int]:
    """With square pixels."""
    width = float(rung.format.width * (rung.format.aspect or 1))
    height = rung.format.height
    share = min(_LONGER_SIDE / max(width, height), 1)
    return max(2 * round(share * width / 2), 2), max(2 * round(share * height / 2), 2)


def cheapest_source(rungs: Sequence[Video]) -> Video:
    """The smallest rung that need not be scaled up, and of SDR if there is any."""
    usable = [rung for rung in rungs if not rung.is_hdr] or rungs
    large = [rung for rung in usable if max(rung.format.width, rung.format.height) >= _LONGER_SIDE]
    return min(large, key=lambda rung: rung.format.height) if large else usable[0]


def _time(seconds: float) -> str:
    minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"


def write_thumbnails(folder: Path, rung: Video, key_frames: Path) -> None:
    """One for each segment, from a file that has only the `rung`'s `key_frames`."""
    width, height = _size(rung)
    times = [_time(edge / rung.rendition.scale) for edge in rung.rendition.edges]
    count = len(times) - 1
    across = min(count, _SIDE_BY_SIDE)
    down = min(math.ceil(count / across), _SIDE_BY_SIDE)
    cues = ["WEBVTT"]
    for number, (start, end) in enumerate(itertools.pairwise(times)):
        sheet, place = divmod(number, across * down)
        row, column = divmod(place, across)
        box = f"{column * width},{row * height},{width},{height}"
        cues.append(f"{start} --> {end}\n{names.SHEET % sheet}#xywh={box}")
    home = folder / names.THUMBNAILS
    home.mkdir(exist_ok=True)
    (home / names.THUMBNAIL_INDEX).write_bytes(("\n\n".join(cues) + "\n").encode())

    filters = [to_sdr(rung.format)] if rung.is_hdr else []
    filters.append(f"scale={width}:{height}:out_color_matrix=bt601:out_range=pc,setsar=1")
    filters.append(f"format=yuvj420p,tile={across}x{down}")
    arguments = [*ffmpeg.QUIET, "-y", "-i", ffmpeg.url(key_frames)]
    arguments += ["-vf", ",".join(filters), "-fps_mode", "passthrough", "-q:v", "5"]
    arguments += ["-threads", "1", "-bitexact", "-start_number", "0", names.SHEET]
    # The muxer would take a % in the folder's name for a pattern.
    with ffmpeg.Process(arguments, cwd=home) as process:
        process.wait("making the thumbnails")
