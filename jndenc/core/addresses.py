"""Tell a URL from a path, and keep its secrets out of all that is shown or stored."""

import re
from typing import TypeGuard

# One letter before the colon would be a drive of Windows.
_SCHEME = r"[A-Za-z][A-Za-z0-9+.-]+"
_PARTS = re.compile(rf"({_SCHEME}://)(?:([^/]*)@)?(.*)", re.DOTALL)
# A URL that was taken for a path has lost one of its slashes.
_IN_TEXT = re.compile(rf"\b({_SCHEME}:/)(/?)([^\s'\"]*[^\s'\":;,.)])")


def is_url(value: object) -> TypeGuard[str]:
    return isinstance(value, str) and "://" in value and bool(_PARTS.match(value))


def scheme_of(address: str) -> str:
    return address.partition(":")[0].lower()


def is_web(address: str) -> bool:
    return scheme_of(address) in ("http", "https")


def without_secrets(address: str) -> str:
    """Without a password or a query. On the web, a user's name may be a token, and goes too."""
    parts = _PARTS.match(address)
    assert parts
    scheme, login, rest = parts.groups("")
    if is_web(address):
        return scheme + re.split("[?#]", rest)[0]
    user = login.partition(":")[0]
    # In an object's key, a question mark is a letter like any other.
    rest = re.sub(r"\?[^/=]*=.*", "", rest, flags=re.DOTALL)
    return f"{scheme}{user}@{rest}" if user else scheme + rest


def redacted(text: str) -> str:
    """A message without the secrets of any URL in it."""

    def redact(found: re.Match[str]) -> str:
        head, second_slash, rest = found.groups()
        return head + second_slash + without_secrets(f"{head}/{rest}")[len(head) + 1 :]

    return _IN_TEXT.sub(redact, text) if ":/" in text else text
