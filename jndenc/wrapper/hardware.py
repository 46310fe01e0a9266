"""Take a command's frames off their hardware device, and tell a piece's ffmpeg of that device.

A target needs the pixels. So frames that the user's decoder or filters leave on a device are
downloaded at the end of those filters, and the ffmpeg that encodes a piece uploads them again.
"""

import re
from dataclasses import replace

from jndenc.encoders.base import Device
from jndenc.ffmpeg.log import listing
from jndenc.media.formats import layout
from jndenc.wrapper import front
from jndenc.wrapper.arguments import Command, Option, last, names, words
from jndenc.wrapper.selection import Output, Selection

_DEVICE_OPTIONS = names("vaapi_device qsv_device init_hw_device filter_hw_device")
# ffmpeg's pixel formats for frames that are on a device.
_ON_A_DEVICE = names(
    "amf cuda d3d11 d3d12 drm_prime dxva2_vld mediacodec opencl qsv vaapi vdpau videotoolbox_vld"
    " vulkan"
)
# The usual formats of such frames, for 8 bits and for more.
_DOWNLOADED = (("nv12", "yuv420p"), ("p010le", "yuv420p10le"))


def is_on_a_device(pix_fmt: str) -> bool:
    return pix_fmt in _ON_A_DEVICE


def download_formats(selection: Selection, output: Output, index: int) -> list[str]:
    """The formats that a video's frames may have on the device, the likeliest first.

    ffmpeg does not list that format, and a device may convert to a wrong one without a word.
    """
    stream = output.streams[index]
    texts = [*(selection.graph if stream.from_graph else ()), output.value(index, "filter") or ""]
    named = re.findall(r"\bformat=(?:pix_fmts=)?(\w+)", ",".join(texts))
    sources = selection.graph_inputs if stream.from_graph else [stream.source]
    videos = [listing.video(selection.listed_streams[source]) for source in sources]
    is_deep = any(layout(video.pix_fmt)[1] > 8 for video in videos if video)
    stated = [name for name in reversed(named) if not is_on_a_device(name)]
    return list(dict.fromkeys([*stated[:1], *_DOWNLOADED[is_deep], *_DOWNLOADED[not is_deep]]))


def downloading(selection: Selection, number: int, index: int, pix_fmt: str) -> Selection:
    """With filters that end by downloading this video of this output, in this format."""
    output = selection.outputs[number]
    stream = output.streams[index]
    download = f"hwdownload,format={pix_fmt}"
    graph = selection.graph
    # The user's -pix_fmt can only have named the device's own format.
    added = [Option("pix_fmt", pix_fmt, str(index))]
    if stream.from_graph:
        inner = f"[jndenc_device{number}_{index}]"
        graph = (
            *(c.replace(stream.source, inner) for c in graph),
            inner + download + stream.source,
        )
    else:
        chain = ",".join(filter(None, (output.value(index, "filter"), download)))
        added.append(Option("filter", chain, str(index)))
    file = replace(output.file, options=(*output.file.options, *added))
    outputs = list(selection.outputs)
    outputs[number] = replace(output, file=file)
    return replace(selection, graph=graph, outputs=tuple(outputs))


def _decoders_device(command: Command) -> list[str]:
    """The arguments that open the device which -hwaccel_device names."""
    for file in command.inputs:
        kind = last(file.options, "hwaccel")
        path = last(file.options, "hwaccel_device")
        if kind and path and kind not in ("auto", "none"):
            # Quick Sync runs on another device, and NVDEC is another name for CUDA.
            given = f"qsv,child_device={path}" if kind == "qsv" else f"{kind}:{path}"
            return ["-init_hw_device", given.replace("nvdec:", "cuda:")]
    return []


def device_of(command: Command, output: Output, index: int) -> Device:
    """The devices that the command opens, and the upload that ends a video's filters."""
    opened = words(option for option in command.options if option.name in _DEVICE_OPTIONS)
    upload = front.split_upload(output.value(index, "filter") or "")[1]
    return Device(tuple(opened or _decoders_device(command)), upload)
