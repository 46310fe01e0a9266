"""Let ffmpeg alone run a second pass whose first went through the stages.

The encoder refuses that log, since it lacks the encoder's own tree. So the first pass is repeated.
"""

import re
from dataclasses import replace
from pathlib import Path

from jndenc import ffmpeg
from jndenc.encoders import in_process_encoders
from jndenc.encoders.first_pass import read_first_pass
from jndenc.wrapper.arguments import Command, File, Option, as_written, last
from jndenc.wrapper.inputs import Inputs
from jndenc.wrapper.selection import output_format, trial

REPEATING = "the first pass went through the stages, so ffmpeg alone repeats it"

_LATER_PASS = re.compile(r"(?<![^:])pass=[23](?![^:])")
_LOG_PARAM = re.compile(r"(?<![^:])stats=((?:\\.|[^:\\])*)")


def _is_list(option: Option) -> bool:
    return any(option.name in encoder.params_options for encoder in in_process_encoders())


def _as_first(option: Option) -> Option:
    value = option.value or ""
    if option.name == "pass" and value in ("2", "3"):
        return replace(option, value="1", written=())
    if _is_list(option) and _LATER_PASS.search(value):
        return replace(option, value=_LATER_PASS.sub("pass=1", value), written=())
    return option


def _logs(output: File) -> list[Path]:
    """Where the first pass of this output may have left its logs."""
    encoders = in_process_encoders()
    named = []
    for option in output.options:
        if option.name in (encoder.stats_option for encoder in encoders):
            named.append(option.value or "")
        elif _is_list(option):
            named += (name.replace("\\:", ":") for name in _LOG_PARAM.findall(option.value or ""))
    if named:
        return list(map(Path, named))
    if last(output.options, "pass") is None:
        given = {option.name for option in output.options}
        return [e.default_pass_log for e in encoders if given.intersection(e.params_options)]
    prefixes = [option.value for option in output.options if option.name == "passlogfile"]
    # The number is that of a stream among all of the command's.
    return [Path(f"{prefix}-{n}.log") for prefix in prefixes or ["ffmpeg2pass"] for n in range(64)]


def needs_another_first_pass(command: Command) -> bool:
    later = (file for file in command.outputs if any(_as_first(o) != o for o in file.options))
    found = (read_first_pass(log) for file in later for log in _logs(file))
    return any(first and first.had_stages for first in found)


def repeat_first_pass(inputs: Inputs, scratch: Path) -> None:
    """Its outputs have the user's formats, which decide how frames are timed."""

    def arguments(command: Command) -> list[str]:
        outputs = []
        for number, file in enumerate(command.outputs):
            name = output_format(file)
            url = "[f=null]-" if name == "tee" else ffmpeg.url(scratch / f"first-{number}")
            # Options such as -hls_segment_filename would write beside the real output.
            kept = (o for o in file.options if o.name != "f" and not o.name.endswith("name"))
            outputs.append(File(url, (*map(_as_first, kept), Option("f", name))))
        graphs = tuple(option for option in command.options if option.name == "filter_complex")
        return ["-nostdin", "-y", *as_written(Command(graphs, command.inputs, tuple(outputs)))]

    trial(inputs, arguments)
