"""The commands that run many files."""

from typing import Annotated

from typer import Argument, Option

import jndenc
from jndenc import Batch, Encoder, Jpeg, Ladder, UsageError
from jndenc.cli import options as o
from jndenc.cli.groups import Group, Single
from jndenc.cli.ladder import usual_target
from jndenc.cli.output import progress, report, report_many
from jndenc.core.sizes import format_size
from jndenc.core.wording import clock, with_number

_BATCH = Group(
    Batch, before={"keep_original": "dry_run", "allow_damaged": "json", "keep_times": "json"}
)
_ENCODER = Group(
    Encoder,
    before={"target": "encoder_params"},
    implied=lambda given: usual_target(given) if given["ladder"] else {},
)
_PHOTOS = Group(Jpeg, in_batch=True, before={"photo_target": "method"})

_Sources = Annotated[list[str], o.path("IN...", "Files, folders, URLs, or .csv or .jsonl lists.")]
_Out = Annotated[str, Option(metavar="DIR", help="The folder to write.", readable=False)]
_Planned = Annotated[str, o.path("DIR", "The folder that `jndenc plan` wrote.")]
_IsLadder = Annotated[
    bool, Option("--ladder", help="Make a ladder of each video.", rich_help_panel="Ladder")
]
_Overwrite = Annotated[bool, Option("--overwrite", help="Also replace files that no batch wrote.")]


def _ladder(is_wanted: bool, layout: Ladder) -> Ladder | None:
    if layout != Ladder() and not is_wanted:
        raise UsageError("--segment, --lowest and --rungs lay a ladder out; add --ladder")
    return layout if is_wanted else None


def _summary(result: "jndenc.BatchResult", out: str, is_archive: bool) -> str:
    from jndenc.farm.items import PAGE
    from jndenc.farm.page import verdict
    from jndenc.storage.locations import location

    summary = f"{out}: {verdict(result)} in {clock(result.seconds)}; see {location(out) / PAGE}"
    if is_archive:
        going = sum(file.may_delete for file in result.files)
        summary += f"\n{going} of {len(result.files)} originals may go; the page says which."
    return summary


def batch(
    sources: _Sources,
    out: _Out,
    *,
    settings: Annotated[Batch, _BATCH],
    ladder: _IsLadder = False,
    layout: Annotated[Ladder, Group(Ladder)],
    encoder: Annotated[Encoder, _ENCODER],
    processing: o.ProcessingFlags,
    jpeg: Annotated[Jpeg, _PHOTOS],
    dry_run: Annotated[
        bool, Option("--dry-run", help="Forecast size and time from samples, and write nothing.")
    ] = False,
    list_only: Annotated[bool, Option("--list", help="Only list what would be done.")] = False,
    overwrite: _Overwrite = False,
    json: o.Json = False,
) -> None:
    """Encode many videos and photos, here or on a cluster. The same command resumes a run."""
    saved = 0

    def count(file: "jndenc.FileResult") -> None:
        nonlocal saved
        if file.bytes is not None:
            saved += (file.source_bytes or 0) - file.bytes

    def so_far() -> str:
        return "" if dry_run else f"; {format_size(max(saved, 0))} saved"

    with progress("samples" if dry_run else "files and chunks", so_far) as advance:
        result = jndenc.encode_batch(
            sources,
            out,
            encoder,
            processing,
            jpeg,
            settings,
            ladder=_ladder(ladder, layout),
            dry_run=dry_run,
            list_only=list_only,
            overwrite=overwrite,
            progress=advance,
            on_file=count,
        )
    if not (dry_run or list_only):
        report_many(result, json, _summary(result, out, settings.is_archive))
        return
    from jndenc.farm.page import verdict

    for file in () if json else result.files:
        print(f"{file.status:9} {file.source} -> {file.output}")
    when = "" if list_only else f" forecast, in about {clock(result.seconds)}"
    report_many(result, json, f"{out}: {verdict(result)}{when}")


def plan(
    sources: _Sources,
    out: _Out,
    *,
    settings: Annotated[Batch, Group(Batch, without=("scheduler",))],
    ladder: _IsLadder = False,
    layout: Annotated[Ladder, Group(Ladder)],
    encoder: Annotated[Encoder, _ENCODER],
    processing: o.ProcessingFlags,
    jpeg: Annotated[Jpeg, _PHOTOS],
    overwrite: _Overwrite = False,
    json: o.Json = False,
) -> None:
    """Plan a batch as numbered tasks for your own queue, and print their number."""
    with progress("videos") as advance:
        result = jndenc.plan_batch(
            sources,
            out,
            encoder,
            processing,
            jpeg,
            settings,
            ladder=_ladder(ladder, layout),
            overwrite=overwrite,
            progress=advance,
        )
    todo = f"run `jndenc work` for 0 to {result.tasks - 1}, then" if result.tasks else "run"
    counts = f"{with_number(result.tasks, 'task')} for {with_number(result.files, 'file')}"
    report(result, json, f"{out}: {counts}; {todo} `jndenc join`")
    if not json:
        print(result.tasks)


def work(
    out: _Planned,
    task: Annotated[int, Argument(metavar="N", help="The task's number, from 0.")],
    json: o.Json = False,
) -> None:
    """Run one task of a plan, on one core."""
    with progress() as advance:
        result = jndenc.run_task(out, task, progress=advance)
    part = "all" if result.start is None else f"{result.frames} frames from {result.start} on"
    when = "was done already" if result.was_done else f"in {clock(result.seconds)}"
    report(result, json, f"task {task}: {part} of {result.source}, {when}")


def join(
    out: _Planned,
    *,
    workers: Annotated[int | None, Single(Batch, "workers")],
    json: o.Json = False,
) -> None:
    """Make a plan's outputs and its report, or name the tasks that are missing."""
    with progress("files") as advance:
        result = jndenc.join_batch(out, workers=workers, progress=advance)
    from jndenc.farm.plan_join import is_archive

    report_many(result, json, "" if result.missing else _summary(result, out, is_archive(out)))
