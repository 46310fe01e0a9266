"""libvpx's VP9 encoder, and libaom, which grew out of it."""

from jndenc.encoders.base import CrfScale, VideoEncoder


class Vp9(VideoEncoder):
    name = "libvpx-vp9"
    format = "vp9"
    joinable = True
    crf_scale = CrfScale(default=32, highest=63, slope=0.36, intercept=10.0)
    transport_tag = b"VP90"


class Aom(VideoEncoder):
    name = "libaom-av1"
    format = "libdav1d"
    joinable = True
    crf_scale = CrfScale(default=32, highest=63, slope=0.4, intercept=10.0)
    transport_tag = b"AV01"
