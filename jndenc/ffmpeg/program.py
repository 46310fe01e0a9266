"""Find the real ffmpeg. This imports little, since `jndenc-ffmpeg` may only be passing through."""

import importlib.util
import os
import shutil

from jndenc.core.errors import EncoderError

# Set for every ffmpeg that jndenc starts. If that is jndenc itself in disguise, it steps aside.
NESTED = "JNDENC_NESTED"
STAND_IN = "jndenc-ffmpeg"
# These name another ffmpeg than the bundled one. The first that does so holds.
VARIABLES = ("JNDENC_FFMPEG", "IMAGEIO_FFMPEG_EXE")


def _is_real(path: str) -> bool:
    return not os.path.basename(os.path.realpath(path)).startswith(STAND_IN)


def _bundled() -> str | None:
    package = importlib.util.find_spec("imageio_ffmpeg")
    folder = os.path.join(os.path.dirname((package and package.origin) or ""), "binaries")
    names = os.listdir(folder) if os.path.isdir(folder) else []
    return next((os.path.join(folder, n) for n in names if n.startswith("ffmpeg")), None)


def executable(bundled_first: bool = False) -> str:
    """JNDENC_FFMPEG, else IMAGEIO_FFMPEG_EXE, else the bundled program, else one on PATH."""
    chosen = os.environ.get("JNDENC_FFMPEG")
    if chosen and not shutil.which(chosen):
        raise EncoderError(f"JNDENC_FFMPEG names {chosen}, which is not a program; fix or unset it")
    names = [] if bundled_first else [os.environ.get(name) for name in VARIABLES]
    on_path = (os.path.join(folder, "ffmpeg") for folder in os.get_exec_path())
    for name in filter(None, (*names, _bundled(), *on_path)):
        if (found := shutil.which(name)) and _is_real(found):
            return found
    raise EncoderError("no ffmpeg was found; install imageio-ffmpeg, or set JNDENC_FFMPEG")


def environment(colours: bool = False) -> dict[str, str]:
    """For an ffmpeg. Colours would hide the lines that are read from its log."""
    return {**os.environ, NESTED: "1", **({} if colours else {"AV_LOG_FORCE_NOCOLOR": "1"})}
