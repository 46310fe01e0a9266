"""A plan holds no secret, so its tasks and its join read signed URLs from a file of the user's."""

import functools
import os
import re
from pathlib import Path

from jndenc.core.addresses import is_url, without_secrets
from jndenc.core.errors import UsageError

VARIABLE = "JNDENC_SIGNED_URLS"


class SignedUrls:
    """The file is read when it is first needed. It has one URL on each line."""

    @functools.cached_property
    def _by_source(self) -> dict[str, str]:
        name = os.environ.get(VARIABLE)
        if not name:
            return {}
        try:
            text = Path(name).read_text("utf-8-sig", "replace")
        except OSError as error:
            raise UsageError(f"{name}: {error.strerror}; check the path in {VARIABLE}") from None
        lines = (line.strip().strip('"') for line in re.split("[\r\n]", text))
        return {without_secrets(line): line for line in lines if is_url(line)}

    def of(self, source: str) -> str:
        if source not in self._by_source:
            raise UsageError(
                f"{source}: its query or password is not in the plan; "
                f"put the whole URL on a line of a file, and name that in {VARIABLE}"
            )
        return self._by_source[source]
