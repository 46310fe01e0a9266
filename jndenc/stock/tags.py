"""Tell the tags of a video that a user would miss from those that its muxer left."""

import re
from collections.abc import Mapping

NAME = "tags"
# These describe the old file's storage or its muxer.
_STORAGE = re.compile(
    r"encoder|encoding.*|software|major_brand|minor_version|compatible_brands|handler_name"
    r"|vendor_id|duration|bps.*|number_of_.*|_statistics_.*|alpha_mode|stereo_mode|rotate|mimetype"
    r"|itunsmpb|variant_bitrate|service_provider|wmfsdk.*|isvbr|deviceconformancetemplate"
    r"|vbr peak|buffer average|aspectratio.|has(keyframes|video|audio|metadata|cuepoints)"
    r"|canseektoend|metadata(creator|date)|last(keyframe|timestamp).*|(audio|video|data|file)size"
    r"|(.*_)?um?id|operational_pattern_ul|product_.*|company_name|toolkit_version_num"
    r"|application_platform|modification_date",
    re.IGNORECASE,
)
# What muxers write where they are told nothing.
_USUAL_VALUES = {"language": "und", "service_name": "Service01"}


def _is_storage(key: str) -> bool:
    # FFmpeg gives a tag that has a language a second time, with that as its suffix.
    return bool(_STORAGE.fullmatch(re.sub("-[a-z]{3}$", "", key)))


def _single(key: str, value: str) -> str:
    """FFmpeg joins the values of a tag that a file has twice."""
    first, *others = value.split(";")
    return first if key == "creation_time" or set(others) == {first} else value


def meaningful(tags: Mapping[str, str]) -> dict[str, str]:
    return {
        key: _single(key, value)
        for key, value in tags.items()
        if not _is_storage(key) and _USUAL_VALUES.get(key.lower()) != value
    }
