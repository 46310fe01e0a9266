"""The commands that let viewers see for themselves."""

from typing import Annotated

from typer import Option

import jndenc
from jndenc import Encoder
from jndenc.cli import options as o
from jndenc.cli.groups import Group
from jndenc.cli.output import print_table, progress, report
from jndenc.core.sizes import format_size


def blind(
    source: Annotated[str, o.path("SOURCE", "A video.")],
    encodes: Annotated[list[str] | None, o.path("[ENCODE...]", "Encodes of it to test.")] = None,
    *,
    out: Annotated[str, Option(metavar="DIR", help="The folder for the page and its clips.")],
    excerpts: Annotated[int, Option(help="How many parts of the video are shown.")] = 3,
    seconds: Annotated[float, Option(help="The length of each.")] = 4.0,
    encoder: Annotated[Encoder, Group(Encoder, only=("codec", "preset", "params"))],
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Write a blind test for a browser: find your own JND, or try to spot given encodes."""
    with progress("clips") as advance:
        result = jndenc.write_blind_test(
            source,
            out,
            encodes or (),
            encoder,
            excerpts=excerpts,
            seconds=seconds,
            overwrite=overwrite,
            progress=advance,
        )
    report(result, json, f"Open {result.output} in a browser; {format_size(result.bytes)} in all.")


def pool(
    answers: Annotated[list[str], o.path("ANSWERS...", "Saved from the page.")],
    page: o.Report = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Pool viewers' answers to blind tests into a satisfied-user curve."""
    from jndenc.blind.pool import tables, verdict

    result = jndenc.pool_answers(answers, report=page, overwrite=overwrite)
    report(result, json, f"Report: {page}" if page else "")
    if not json:
        print(verdict(result))
        for table in tables(result):
            print_table(table)
