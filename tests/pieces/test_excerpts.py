import itertools

from support import run_ffmpeg

from jndenc.media.source import Source
from jndenc.pieces.excerpts import EndToEnd
from jndenc.pieces.title import Title


def test_each_excerpt_has_its_packets_even_if_reading_stops_at_the_last_frame(pan, tmp_path):
    with Source(pan) as video:
        title = Title(video)
        frames = list(title.frames())
    excerpts = EndToEnd([frames[:5], [], frames[5:]], title.format)
    keys = [frame.key for frame in itertools.islice(excerpts, 12)]
    assert keys == [number in (0, 5) for number in range(12)]
    run_ffmpeg("-i", pan, tmp_path / "a.mkv")
    assert [len(part.sizes) for part in excerpts.packets_in(tmp_path / "a.mkv")] == [5, 0, 7]
