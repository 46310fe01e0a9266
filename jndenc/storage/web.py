"""Read files from a web server, with the standard library alone."""

import base64
import contextlib
import http.client
import netrc
import os
import re
import ssl
import urllib.error
import urllib.request
from collections.abc import Iterator
from urllib.parse import SplitResult, quote, unquote, urlsplit

import jndenc
from jndenc.storage.store import Dropped, Facts, StorageError, Store, with_retries

_TIMEOUT_SECONDS = 30
_BLOCK_BYTES = 1 << 18
_PARTIAL = 206
_NO_SUCH_RANGE = 416
_MISSING = (404, 410)
_REFUSED = (401, 403)
_PASSING = (408, 429, 500, 502, 503, 504)
# These stay as they were typed, since a signature covers the address letter by letter.
_NOT_QUOTED = "%/:=&?~+!$,;'@()*[]"


class _Status(Exception):
    """The server has answered, but not with the file."""

    def __init__(self, code: int, reason: str) -> None:
        super().__init__(f"{code} {reason}")
        self.code = code


def _login(parts: SplitResult) -> tuple[str, str] | None:
    """The name and password in the address, or else those in the user's .netrc."""
    if parts.username:
        return unquote(parts.username), unquote(parts.password or "")
    with contextlib.suppress(OSError, netrc.NetrcParseError):
        if entry := netrc.netrc(os.environ.get("NETRC")).authenticators(parts.hostname or ""):
            return entry[0], entry[2] or ""
    return None


def _request(address: str, start: int, stop: int | None) -> urllib.request.Request:
    parts = urlsplit(address)
    plain = parts._replace(
        netloc=parts.netloc.rpartition("@")[2],
        path=quote(parts.path, _NOT_QUOTED),
        query=quote(parts.query, _NOT_QUOTED),
    )
    last = "" if stop is None else stop - 1
    headers = {"Range": f"bytes={start}-{last}", "User-Agent": f"jndenc/{jndenc.__version__}"}
    request = urllib.request.Request(plain.geturl(), headers=headers)
    if login := _login(parts):
        token = base64.b64encode(":".join(login).encode()).decode()
        # A redirect may lead to another host, which must not get the password.
        request.add_unredirected_header("Authorization", f"Basic {token}")
    return request


@contextlib.contextmanager
def _response(address: str, start: int, stop: int | None) -> Iterator[http.client.HTTPResponse]:
    try:
        request = _request(address, start, stop)
        with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
            yield response
    except urllib.error.HTTPError as error:
        error.close()
        if error.code in _PASSING:
            raise Dropped(f"{error.code} {error.reason}") from None
        raise _Status(error.code, error.reason) from None
    except (ValueError, http.client.InvalidURL):
        # Their messages quote parts of the address, which may be secret.
        raise StorageError.of(address, "this is no valid URL; check it") from None
    except (OSError, http.client.HTTPException) as error:
        cause = error.reason if isinstance(error, urllib.error.URLError) else error
        if isinstance(cause, ssl.SSLCertVerificationError):
            remedy = "SSL_CERT_FILE can name your own authority's"
            raise StorageError.of(
                address, f"its certificate is not trusted ({cause.verify_message}); {remedy}"
            ) from None
        raise Dropped(getattr(cause, "strerror", None) or str(cause)) from None


def _refusal(address: str, status: _Status) -> StorageError:
    is_refused = status.code in _REFUSED
    remedy = "check the password, or sign the URL anew" if is_refused else "check the address"
    return StorageError.of(address, f"the server answers {status}; {remedy}")


def _facts(address: str) -> Facts:
    # A signed URL is valid for one method, so this cannot be a HEAD request.
    with _response(address, 0, 1) as response:
        headers = response.headers
        has_ranges = response.status == _PARTIAL
        length = headers.get("Content-Range" if has_ranges else "Content-Length", "")
        size = re.search(r"(?:^|/)(\d+)$", length)
        version = headers.get("ETag") or headers.get("Last-Modified") or ""
        return Facts(int(size[1]) if size else None, version, has_ranges)


class WebStore(Store):
    def facts(self, address: str) -> Facts | None:
        try:
            return with_retries(address, lambda: _facts(address))
        except _Status as status:
            if status.code in _MISSING:
                return None
            if status.code == _NO_SUCH_RANGE:
                return Facts(0, "")
            raise _refusal(address, status) from None

    def blocks(self, address: str, start: int, stop: int | None) -> Iterator[bytes]:
        try:
            with _response(address, start, stop) as response:
                # A server that knows no ranges sends the file from its start.
                position = start if response.status == _PARTIAL else 0
                while (stop is None or position < stop) and (block := response.read(_BLOCK_BYTES)):
                    end = None if stop is None else stop - position
                    yield block[max(start - position, 0) : end]
                    position += len(block)
        except _Status as status:
            raise _refusal(address, status) from None
