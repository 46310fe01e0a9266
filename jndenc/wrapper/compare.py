"""Compare with plain ffmpeg at the settings of a user's own command."""

import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jndenc.core.arguments import checked
from jndenc.core.errors import UsageError
from jndenc.core.streaming import Progress
from jndenc.media.files import PathLike, check_input, path_list
from jndenc.media.formats import PLANAR
from jndenc.media.remote import takes_urls
from jndenc.reports.codecs import USUAL_CODECS, codec_names
from jndenc.reports.compare import Job, compare_job
from jndenc.reports.compare_result import Comparison
from jndenc.settings import Encoder, Processing
from jndenc.wrapper import front, graphs
from jndenc.wrapper.arguments import Command, as_words, last, parse
from jndenc.wrapper.inputs import Inputs
from jndenc.wrapper.selection import Selection
from jndenc.wrapper.split import Mode, make_split
from jndenc.wrapper.treatment import Request

_TRIMS = ("ss", "sseof", "t", "to", "frames", "stream_loop")


def _source_of(command: Command) -> Path:
    source = command.inputs[0].path if command.inputs else None
    if source is None:
        raise UsageError("a comparison needs a command whose first input is a file; name one")
    check_input(source)
    return source


def _graph_as_vf(command: Command, selection: Selection, label: str) -> str:
    """The part of -filter_complex that makes the output `label`."""
    chains = graphs.needed(selection.graph, [label], front.kinds_of_labels(selection))
    return graphs.as_vf(chains, label, command.inputs)


def _job_of(words: Sequence[str], command: Command) -> Job:
    with tempfile.TemporaryDirectory(prefix="jndenc-") as scratch, Inputs(command) as inputs:
        request = Request(Processing(stages=()), None)
        split = make_split(inputs, request, Mode(allow_damaged=True), Path(scratch))
    if not split.videos:
        raise UsageError("the command encodes no video; give one with an encoder such as libx264")
    video, *others = split.videos
    if video.plan.config.passes:
        raise UsageError("a comparison makes one pass; leave out -pass")
    output, index = split.selection.outputs[video.place[0]], video.place[1]
    filters = [output.value(index, "filter")]
    if output.streams[index].from_graph:
        filters = [_graph_as_vf(command, split.selection, output.streams[index].source)]
    if output.value(index, "s"):
        filters.append(f"scale={video.negotiated.width}:{video.negotiated.height}")
    if output.value(index, "r"):
        filters.append(f"fps={video.negotiated.rate}")
    notes = [f"only the first of the command's videos is compared, {video.url}"] if others else []
    if trims := [name for name in _TRIMS if last(command.every_option(), name) is not None]:
        notes.append(f"-{trims[0]} is not applied: the whole video is compared")
    if output.value(index, "force_key_frames"):
        notes.append("-force_key_frames is not applied, to either side")
    pix_fmt = video.plan.working.pix_fmt
    encoder = Encoder(
        codec=video.plan.codec,
        vf=",".join(filter(None, filters)) or None,
        pix_fmt=pix_fmt if output.value(index, "pix_fmt") and pix_fmt in PLANAR else None,
    )
    return Job(encoder, video.plan.options, ["ffmpeg", *words], notes)


@takes_urls("sources")
@checked
def compare_command(
    arguments: Sequence[str] | Any,
    choices: Sequence[Processing] = (Processing(),),
    *,
    sources: PathLike | Iterable[PathLike] = (),
    crfs: Sequence[float] | None = None,
    codecs: Sequence[str] = USUAL_CODECS,
    max_frames: int = 300,
    report: PathLike | None = None,
    overwrite: bool = False,
    reuse: bool = True,
    progress: Progress | None = None,
) -> Comparison:
    """As `compare`, with the encoder, options and filters of an ffmpeg command's first video.

    `arguments` are as for `wrap_ffmpeg`. The command itself is not run, and its output is not
    written. `sources` are compared in place of its first input.
    """
    words = as_words(arguments)
    command = parse(words)
    own = _source_of(command)
    paths = path_list(sources) or [own]
    job = _job_of(words, command)._replace(codecs=codec_names(codecs))
    return compare_job(paths, job, choices, crfs, max_frames, report, overwrite, reuse, progress)
