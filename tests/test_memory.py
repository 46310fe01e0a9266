"""Frames and decoders must go as soon as they are done with.

Their memory is FFmpeg's, so it prompts no garbage collection. Whatever waits for one makes a job's
memory grow with the video's length.
"""

import collections
import gc

import av
import pytest
from support import make_clip

from jndenc.core.frame import Frame

HEAVY = av.VideoFrame, av.VideoCodecContext, av.filter.Graph, Frame
JOBS = {
    "a ladder": "ladder {clip} {out} --segment 0.5 --lowest 20",
    "a size": "encode {clip} {out}.mp4 --size 20kB",
    "one pass": "encode {clip} {out}.mp4 --target jnd",
    "a search": "encode {clip} {out}.mp4 --target jnd --effort max",
    "a filter on every frame": "encode {interlaced} {out}.mp4 --pix-fmt yuv420p",
}


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("memory")
    fields = ["-pix_fmt", "yuv422p", "-vf", "setfield=tff", "-flags", "+ildct"]
    return {
        "clip": make_clip(folder / "clip.mp4", seconds=2),
        "interlaced": make_clip(folder / "interlaced.mkv", *fields),
    }


@pytest.mark.parametrize("job", JOBS)
def test_no_frame_waits_for_a_garbage_collection(cli, clips, tmp_path, job):
    words = [word.format(out=tmp_path / "out", **clips) for word in JOBS[job].split()]
    gc.disable()
    # What exists already is hidden from `get_objects`.
    gc.freeze()
    try:
        assert cli(*words, "--preset", "veryfast").status == 0
        left = collections.Counter(type(o) for o in gc.get_objects() if type(o) in HEAVY)
    finally:
        gc.unfreeze()
        gc.enable()
    assert not left
