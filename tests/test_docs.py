import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import jndenc

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", jndenc.__all__)
def test_the_reference_has_each_public_name_with_its_arguments(name):
    lines = (ROOT / "docs/api.md").read_text().splitlines()
    text = " ".join(line for line in lines if re.search(rf"`{name}\b", line))
    assert text
    found = getattr(jndenc, name)
    if inspect.isfunction(found) or (dataclasses.is_dataclass(found) and "](" not in text):
        # The page names these two once, for all results.
        named = {*re.findall(r"\w+", text), "warnings", "score_version"}
        assert set(inspect.signature(found).parameters) <= named
