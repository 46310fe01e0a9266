"""Run an existing ffmpeg command with the stages put in."""

import contextlib
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from av.format import Flags

from jndenc import ffmpeg
from jndenc.control.run import Encoded
from jndenc.core import custom
from jndenc.core.arguments import checked
from jndenc.core.errors import EncoderError, OutputError
from jndenc.core.streaming import Progress
from jndenc.engine.shots import Shot
from jndenc.media.files import check_distinct, staged
from jndenc.output.verify import verify
from jndenc.rc.target import ParsedTarget
from jndenc.scoring import FIRST_VERSION, SCORE
from jndenc.settings import Processing
from jndenc.wrapper import passes, triage
from jndenc.wrapper.arguments import Command, File, Unwrappable, as_words, last, parse
from jndenc.wrapper.inputs import Inputs
from jndenc.wrapper.log import MergedLog
from jndenc.wrapper.run import Transcode, unchanged
from jndenc.wrapper.selection import Rejected, format_flags, output_format
from jndenc.wrapper.split import Mode, SplitCommand, make_split, names_stages
from jndenc.wrapper.treatment import Request, Treated


@dataclass(frozen=True, kw_only=True)
class WrappedVideo:
    """One of a command's videos: its `output` as the command names it, and its `stream` there."""

    output: str
    stream: int
    width: int
    height: int
    codec: str
    frames: int
    shots: tuple[Shot, ...]


@dataclass(frozen=True, kw_only=True)
class WrapResult:
    """`commands` are the ffmpeg commands: those around the stages, or the user's own alone.

    `videos` has each that jndenc has encoded, such as a ladder's rungs. The other fields tell of
    the first. `frames` is 0 in a dry run and where there is none. `shots` holds what a target did.
    """

    frames: int
    seconds: float
    codec: str | None
    stages: tuple[str, ...]
    commands: tuple[tuple[str, ...], ...]
    warnings: tuple[str, ...]
    shots: tuple[Shot, ...] = ()
    videos: tuple[WrappedVideo, ...] = ()
    score_version: int = FIRST_VERSION


def single_file(file: File) -> Path | None:
    """The output's path, if it is one regular file."""
    path = file.path
    if path is None or (path.exists() and not path.is_file()):
        return None
    with contextlib.suppress(Unwrappable):
        name = output_format(file)
        if name == "image2":
            # A name with a % is the pattern for a sequence of images.
            return None if "%" in file.url else path
        if Flags.no_file in format_flags(name):
            return None
    return path


def may_overwrite(command: Command, path: Path, ask: Callable[[str], bool] | None) -> bool:
    if last(command.options, "n") is None and last(command.options, "y") is not None:
        return True
    if not path.exists():
        return False
    silent = any(last(command.options, name) is not None for name in ("n", "nostdin"))
    if silent or not ask or not ask(f"File '{path}' already exists. Overwrite?"):
        raise OutputError(f"{path}: the file exists; pass -y to replace it")
    return True


def check_apart(command: Command) -> None:
    for path in (file.path for file in command.outputs if file.path):
        check_distinct(path, [file.path for file in command.inputs if file.path])


def _stage(
    inputs: Inputs, ask: Callable[[str], bool] | None, cleanup: contextlib.ExitStack
) -> tuple[dict[int, Path], bool]:
    """Give each output that is one file a temporary name. Say whether any replaces a file."""
    command = inputs.command
    temporaries = {}
    replaces = False
    for number, file in enumerate(command.outputs):
        if path := single_file(file):
            overwrite = may_overwrite(command, path, None if inputs.feeds else ask)
            temporaries[number] = cleanup.enter_context(staged(path, overwrite))
            inputs.aliases[ffmpeg.url(temporaries[number])] = file.url
            replaces |= path.exists()
    return temporaries, replaces


def _verify(split: SplitCommand, outcomes: Sequence[Encoded], temporaries: dict[int, Path]) -> None:
    for video, outcome in zip(split.videos, outcomes, strict=True):
        number, index = video.place
        output = split.selection.outputs[number]
        cut = outcome.ended_early or any(map(output.has, ("fs", "shortest", "frames")))
        earlier = sum(s.kind == "video" and not s.is_cover for s in output.streams[:index])
        if number in temporaries and not cut:
            name = Path(output.file.url)
            verify(temporaries[number], name, output.format, outcome.frames, earlier)


def _described(video: Treated, outcome: Encoded) -> WrappedVideo:
    return WrappedVideo(
        output=video.url,
        stream=video.place[1],
        width=video.negotiated.width,
        height=video.negotiated.height,
        codec=video.plan.codec,
        frames=outcome.frames,
        shots=outcome.shots,
    )


def _idle_notes(request: Request, split: SplitCommand | None) -> list[str]:
    notes = list(split.why_untreated if split else ())
    why = "the command has no video for the stages"
    if request.processing != Processing() and not notes:
        notes.append(f"no stage is applied: {why}")
    if request.target is not None:
        notes.append(f"`target` has no effect: {why}")
    return notes


@checked
def wrap_ffmpeg(
    arguments: Sequence[str] | Any,
    processing: Processing = Processing(),
    *,
    target: str | custom.Target | None = None,
    dry_run: bool = False,
    allow_damaged: bool = False,
    strict: bool = False,
    confirm: Callable[[str], bool] | None = None,
    progress: Progress | None = None,
) -> WrapResult:
    """Run an ffmpeg command with the stages before each video encoder.

    `arguments` is a list, with or without the program's name, or an ffmpeg-python graph. What the
    stages cannot help is left to ffmpeg. A command that cannot be wrapped runs unchanged, with a
    warning, or with `strict` raises `UsageError`. ffmpeg's log goes to standard error. `confirm`
    is asked before a file is replaced without -y. `target` is as `Encoder` takes it, and the
    command's CRF, bitrate and cap are its ceilings. `progress` counts the first treated video's
    frames, and has no total.
    """
    started = time.perf_counter()
    words = as_words(arguments)
    command = parse(words)
    request = Request(processing, None if target is None else ParsedTarget.parse(target))
    mode = Mode(strict=strict, allow_damaged=allow_damaged)
    check_apart(command)
    split = None
    refusal = None
    outcomes = [Encoded(0)]
    videos: tuple[WrappedVideo, ...] = ()
    commands = [words]
    with contextlib.ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="jndenc-")))
        inputs = cleanup.enter_context(Inputs(command))
        try:
            if triage.may_treat(command, names_stages(request, mode)):
                split = make_split(inputs, request, mode, scratch)
        except (Unwrappable, Rejected) as error:
            # Without its CRFs, a command with a target would not be the one that was asked for.
            if strict or target is not None or (dry_run and isinstance(error, Rejected)):
                raise
            refusal = error
        wrapped = split if split and split.videos else None
        notes = list(wrapped.notes) if wrapped else _idle_notes(request, split)
        notes = [f"ran ffmpeg unchanged: {refusal}"] if refusal else notes
        if dry_run:
            commands = wrapped.preview(command) if wrapped else commands
        else:
            temporaries, overwrite = _stage(inputs, confirm, cleanup)
            files = enumerate(command.outputs)
            urls = [ffmpeg.url(temporaries[n]) if n in temporaries else f.url for n, f in files]
            if wrapped:
                log = MergedLog(inputs.aliases, wrapped.selection.mapping_lines, keyboard=False)
                cleanup.callback(log.finish)
                transcode = Transcode(wrapped, inputs, urls, overwrite, log, notes.append, progress)
                outcomes = transcode()
                commands = transcode.commands
                for source in wrapped.checked:
                    source.check_unchanged()
                    notes += [note for note in source.warnings if note not in notes]
                _verify(wrapped, outcomes, temporaries)
                videos = tuple(map(_described, wrapped.videos, outcomes))
            else:
                if passes.needs_another_first_pass(command):
                    notes.append(passes.REPEATING)
                    passes.repeat_first_pass(inputs, scratch)
                with unchanged(inputs, urls, overwrite) as child:
                    if status := child.wait():
                        failure = EncoderError(f"ffmpeg exited with status {status}")
                        raise refusal if isinstance(refusal, Rejected) else failure
    first = wrapped.videos[0].plan if wrapped else None
    return WrapResult(
        frames=outcomes[0].frames,
        seconds=time.perf_counter() - started,
        codec=first.codec if first else None,
        stages=first.processing.stage_names if first else (),
        commands=tuple(("ffmpeg", *words) for words in commands),
        warnings=tuple(notes),
        shots=outcomes[0].shots,
        videos=videos,
        score_version=SCORE.version,
    )
