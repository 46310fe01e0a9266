"""What ffmpeg logs when something goes wrong, or when it ignores what it was asked for."""

import re
from collections.abc import Iterable

_CONTEXT = r"\[[^\]]* @ \w+\] |\[(?:warning|error|fatal)\] "
# Lines that follow a failure and say nothing of its cause.
_AFTERMATH = (
    "Task finished|Terminating thread|Nothing was written|Conversion failed|Error sending frames"
    "|Could not open encoder before EOF|^Svt.info|^x265 .info|Exiting with exit code"
)
_MACHINE_FAULT = "No space left|quota exceeded|File too large|Read-only file|Too many open files"
_REFUSED_SIZE = "not divisible by 2|integer multiple of|size is too small|must be at least"
_IGNORED = "(?i)ignor|level limit|no effect|not compatible|incompatible|not supported|assuming"
# What ffmpeg says when it finds no hardware, with what is then missing. \1 is a name in the log.
_MISSING_DEVICES = {
    r"Cannot load (\S*(?:cuda|nvcuvid|nvidia|nvEnc)\S*)": r"NVIDIA's driver (\1)",
    "Driver does not support the required nvenc API": "a newer NVIDIA driver",
    "No capable devices found|CUDA_ERROR_NO_DEVICE": "an NVIDIA card that encodes this format",
    "Error (?:creating|initializing) an? .*MFX session": "Intel's Quick Sync runtime or graphics",
    r"DLL (\S+) failed to open": r"AMD's AMF runtime (\1)",
    r"No VA display found for (?:device )?(.*\w)": r"a VAAPI device (\1)",
    "Failed to initialise VAAPI connection": "a VAAPI driver for the device",
    "No usable encoding (?:profile|entrypoint)": "a VAAPI driver that encodes this format",
    "Unable to open the libvulkan|VK_ERROR_INCOMPATIBLE_DRIVER": "a Vulkan driver",
    "[Cc]annot create compression session": "a VideoToolbox encoder for this format",
    r"(?s)Device creation failed.*value '(.*?)' for option '\w+_device'": r"the device \1",
}

# The `cause` of a failure when a loopback decoder (-dec) has not been sent a single frame.
LOOPBACK_WITHOUT_FRAMES = "Cannot initialize a standalone decoder"


def missing_device(log: str) -> str:
    """The device or driver that ffmpeg did not find, with the remedy; or ""."""
    for pattern, missing in _MISSING_DEVICES.items():
        if found := re.search(pattern, log):
            return f"this machine lacks {found.expand(missing)}; add that, or encode in software"
    return ""


def cause(log: Iterable[str]) -> str:
    """Condense the last lines of a failed command's log to one."""
    lines = [line for line in log if line.strip() and not re.search(_AFTERMATH, line)]
    if missing := missing_device("\n".join(lines)):
        return missing
    errors = [line for line in lines if re.search(r"\[(error|fatal)\]", line)] or lines
    distinct = dict.fromkeys(re.sub(_CONTEXT, "", line).strip().rstrip(".") for line in errors)
    return "; ".join(list(distinct)[-4:]) or "no message"


def is_machine_fault(log: str) -> bool:
    """Whether the disk or a limit of the system is to blame, and not the command."""
    return bool(re.search(_MACHINE_FAULT, log))


def is_usage_error(log: str) -> bool:
    """Whether an option's name or value is to blame."""
    return bool(re.search("Unrecognized option|Unable to parse|out of range|Error setting", log))


def refused_option(log: str) -> str:
    """The message about an option that the encoder does not take, or "". ffmpeg may run on."""
    refused = re.search("(?:Error parsing option|Unknown option:|Invalid value for) .*", log)
    found = refused or re.search("AVOption .* has not been used", log)
    return found[0].rstrip(".") if found else ""


def ignored_settings(log: str) -> tuple[str, ...]:
    """An encoder's warnings about settings that it drops or exceeds. This needs `-v level+…`."""
    warnings = re.findall(r"(?:\[warning\]:?|Svt\[warn\]:) (.*)", log)
    return tuple(dict.fromkeys(text.strip() for text in warnings if re.search(_IGNORED, text)))


def refused_size(log: str) -> bool:
    """Whether an encoder finds the picture too small, or its width or height odd."""
    return bool(re.search(_REFUSED_SIZE, log))


def skipped_roi(log: str) -> bool:
    """Whether an encoder ignored a frame's regions of interest."""
    return "skipping ROI" in log


def lacked_frames(log: str) -> bool:
    """Whether a video had ended before its first frame."""
    return "No filtered frames for output stream" in log


def cannot_open_input(log: str) -> bool:
    return "Error opening input" in log


def muxed_as_private_data(log: str) -> bool:
    """Whether MPEG-TS took a stream in a form that players will not recognise."""
    return "muxed as a private data stream" in log


def count_decoding_errors(log: str) -> int:
    """The packets that failed to decode. This needs `-loglevel repeat`."""
    return len(re.findall("Error submitting packet to decoder|Decoding error", log))


def has_corrupt_frame(log: str) -> bool:
    return "corrupt decoded frame" in log
