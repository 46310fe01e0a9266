"""Name the open outputs of -filter_complex, and cut a graph down to the outputs that are needed."""

import re
from collections.abc import Collection, Mapping, Sequence

from jndenc.wrapper.arguments import Unwrappable

_ESCAPED = re.compile(r"\\.|'[^']*'", re.DOTALL)
_LABELS = r"(?:\s*\[[^\]]*\])*"


def _masked(text: str) -> str:
    """The text with all that is quoted or escaped blanked out, at its own length."""
    return _ESCAPED.sub(lambda found: "_" * len(found[0]), text)


def chains(graph: str) -> list[str]:
    ends = [found.start() for found in re.finditer(";|$", _masked(graph))]
    parts = (graph[start + 1 : end] for start, end in zip([-1, *ends], ends, strict=False))
    return [part.strip() for part in parts if part.strip()]


def _labels(chain: str) -> set[str]:
    """Those that link chains or name outputs, and not those that name an input's streams."""
    found = (chain[slice(*label.span())] for label in re.finditer(r"\[[^\]]*\]", _masked(chain)))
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
