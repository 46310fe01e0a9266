"""Name the open outputs of -filter_complex, cut it down to some of them, or write it as a -vf."""

import re
from collections.abc import Collection, Mapping, Sequence

from jndenc.core.errors import UsageError
from jndenc.wrapper.arguments import File, Unwrappable

_ESCAPED = re.compile(r"\\.|'[^']*'", re.DOTALL)
_LABELS = r"(?:\s*\[[^\]]*\])*"


def _masked(text: str) -> str:
    """The text with all that is quoted or escaped blanked out, at its own length."""
    return _ESCAPED.sub(lambda found: "_" * len(found[0]), text)


def chains(graph: str) -> list[str]:
    ends = [found.start() for found in re.finditer(";|$", _masked(graph))]
    parts = (graph[start + 1 : end] for start, end in zip([-1, *ends], ends, strict=False))
    return [part.strip() for part in parts if part.strip()]


def _cut_at_labels(chain: str) -> list[str]:
    """The text between the labels at even places, and the labels at odd ones."""
    ends = [end for label in re.finditer(r"\[[^\]]*\]", _masked(chain)) for end in label.span()]
    return [chain[start:end] for start, end in zip([0, *ends], [*ends, None], strict=True)]


def _labels(chain: str) -> set[str]:
    """Those that link chains or name outputs, and not those that name an input's streams."""
    found = _cut_at_labels(chain)[1::2]
    return {label for label in found if not re.fullmatch(r"\[\d+(:.*)?\]", label)}


def _last_filter(chain: str) -> str:
    found = re.match(_LABELS + r"\s*(\w*)", _masked(chain).rpartition(",")[2])
    return found[1] if found else ""


def with_labels(graph: Sequence[str], filters: Sequence[str]) -> tuple[list[str], list[str]]:
    """Label the open outputs, given the filters that ffmpeg says they come from, in its order."""
    graph = list(graph)
    labels = [f"[jndenc_open{n}]" for n in range(len(filters))]
    for name in set(filters):
        own = [label for label, source in zip(labels, filters, strict=True) if source == name]
        ends = [n for n, chain in enumerate(graph) if _last_filter(chain) == name]
        bare = [n for n in ends if not _masked(graph[n]).endswith("]")] or ends
        if len(bare) not in (1, len(own)):
            raise Unwrappable(f"-filter_complex has open outputs of {name}; label and -map them")
        for number, label in enumerate(own):
            graph[bare[number % len(bare)]] += label
    return graph, labels


def needed(graph: Sequence[str], wanted: Collection[str], kinds: Mapping[str, str]) -> list[str]:
    """The chains that are linked to the `wanted` outputs, with a sink for each other output.

    `kinds` says which of all the graph's outputs are "audio".
    """
    linked: set[str] = set(wanted)
    while more := {label for c in graph if _labels(c) & linked for label in _labels(c)} - linked:
        linked |= more
    kept = [chain for chain in graph if _labels(chain) & linked]
    flags = [chain for chain in graph if kept and chain.startswith("sws_flags=")]
    unused = (label for label in kinds if label in linked and label not in wanted)
    sinks = [label + ("anullsink" if kinds[label] == "audio" else "nullsink") for label in unused]
    return [*flags, *kept, *sinks]


def _input_number(label: str) -> int | None:
    """Of the input whose video a label names; None for a link between chains."""
    found = re.fullmatch(r"\[(\d+)(:.*)?\]", label)
    if found and found[2] not in (None, ":v", ":V", ":v:0", ":V:0"):
        raise UsageError(
            f"a comparison cannot follow {label} into the video's filters; "
            f"let them read only each input's first video, as [{found[1]}:v]"
        )
    return int(found[1]) if found else None


def _movie_source(file: File) -> str:
    """A filter that reads this input."""
    if file.path is None or file.options:
        raise UsageError(
            f"{file.url}: a comparison reads further inputs only as files without options; "
            "write the filtered video to a file without loss, and compare that"
        )
    # A value is unescaped twice: as a part of the graph, and as an option.
    option = re.sub(r"([\\':\s])", r"\\\1", f"file:{file.path}")
    return "movie=filename=" + re.sub(r"([\\'\[\],;\s])", r"\\\1", option)


def _as_one_chain(pieces: Sequence[list[str]], output: str) -> str | None:
    """If each chain only passes the first input on to the next."""
    if any(len(chain) != 5 or chain[0].strip() or chain[4].strip() for chain in pieces):
        return None
    starts = [chain[1] for chain in pieces]
    ends = [chain[3] for chain in pieces]
    is_in_order = _input_number(starts[0]) == 0 and ends == [*starts[1:], output]
    return ",".join(chain[2].strip() for chain in pieces) if is_in_order else None


def as_vf(graph: Sequence[str], output: str, inputs: Sequence[File]) -> str:
    """A graph for -vf, from chains whose one open `output` is video.

    The first of the command's `inputs` becomes its input. It opens the others itself.
    """
    flags = [chain for chain in graph if chain.startswith("sws_flags=")]
    pieces = [_cut_at_labels(chain) for chain in graph if chain not in flags]
    if single := _as_one_chain(pieces, output):
        return ";".join([*flags, single])
    # All labels get new names, since -vf gives a meaning to [in] and [out].
    links: dict[str, str] = {}
    copies: list[str] = []
    sources: list[str] = []
    for chain in pieces:
        for place in range(1, len(chain), 2):
            number = _input_number(chain[place])
            if number is None:
                chain[place] = links.setdefault(chain[place], f"[link{len(links)}]")
            elif number == 0:
                chain[place] = f"[copy{len(copies)}]"
                copies.append(chain[place])
            else:
                chain[place] = f"[file{len(sources)}]"
                sources.append(_movie_source(inputs[number]) + chain[place])
    if not copies:
        raise UsageError(
            "a comparison needs filters that read the first input; put the video first"
        )
    split = f"split={len(copies)}{''.join(copies)}"
    return ";".join([*flags, split, *sources, *map("".join, pieces), f"{links[output]}null"])
