import threading

import av
import numpy as np
import pytest
from support import decode, make_clip, photo, read_plane, run_ffmpeg

import jndenc
from jndenc.media.convert import plane_views


def test_it_gives_what_the_command_gives_and_leaves_its_input_alone(pan, tmp_path):
    jndenc.filter_video(pan, tmp_path / "a.y4m")
    frames = decode(pan)
    results = list(jndenc.filter_frames(frames))
    lumas = [plane_views(frame)[0] for frame in results]
    np.testing.assert_array_equal(lumas, read_plane(tmp_path / "a.y4m"))
    np.testing.assert_array_equal([plane_views(frame)[0] for frame in frames], read_plane(pan))
    assert (lumas != read_plane(pan)).any()
    assert [(f.pts, f.time_base) for f in results] == [(f.pts, f.time_base) for f in frames]


def test_tags_and_side_data_stay_but_not_frame_types(tmp_path):
    tags = ["-vf", "setparams=range=pc:colorspace=bt2020nc:color_trc=smpte2084"]
    stored = make_clip(tmp_path / "a.mp4", *tags, "-pix_fmt", "yuv422p10le", seconds=0.2)
    run_ffmpeg("-display_rotation", 90, "-i", stored, "-c", "copy", tmp_path / "b.mp4")
    found = {
        (f.format.name, f.color_range, f.colorspace, f.color_trc, f.rotation, f.pict_type)
        for f in jndenc.filter_frames(decode(tmp_path / "b.mp4"))
    }
    assert found == {("yuv422p10le", 2, 9, 16, 90, 0)}


def test_sizes_and_formats_may_change_and_frames_are_read_in_this_thread():
    def frames():
        for height in (32, 32, 47):
            assert threading.current_thread() is reader
            yield av.VideoFrame.from_ndarray(photo(height, 64), "rgb24")

    reader = threading.current_thread()
    found = [(f.height, f.format.name, f.colorspace, f.pts) for f in jndenc.filter_frames(frames())]
    assert found == [(height, "yuv444p", 1, None) for height in (32, 32, 47)]


def test_offsets_and_arrays_are_not_taken_in_silence():
    with pytest.warns(UserWarning, match="qp-sigmoid is not applied"):
        assert list(jndenc.filter_frames([], jndenc.Processing(stages="qp-sigmoid"))) == []
    with pytest.raises(jndenc.UsageError, match=r"av\.VideoFrame"):
        list(jndenc.filter_frames(iter([photo()])))
