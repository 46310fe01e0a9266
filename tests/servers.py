"""A web server and an S3 server on loopback, which can be made to fail."""

import contextlib
import logging
import socket
import threading
from pathlib import Path

import pytest

serving = pytest.importorskip("werkzeug.serving")


class Server:
    """`fault(method, path, query)` may return a status to answer with, or "drop".

    `sent` counts the bytes of the bodies for each path, and `requests` lists them all.
    """

    def __init__(self, application):
        self._application = application
        self.reset()

    def reset(self):
        self.fault = lambda method, path, query: None
        self.sent = {}
        self.requests = []

    def fail(self, times, fault, method="GET", part=""):
        """For so many of the next requests that have this method, and `part` in their path."""
        left = iter(range(times))

        def decide(asked, path, _):
            is_meant = asked == method and part in path
            return fault if is_meant and next(left, None) is not None else None

        self.fault = decide

    def __call__(self, environ, start_response):
        method, path = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        self.requests.append(environ)
        fault = self.fault(method, path, environ["QUERY_STRING"])
        if isinstance(fault, int):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            start_response(f"{fault} Refused", [("Content-Type", "application/xml")])
            yield b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
            return
        connection = environ["werkzeug.socket"]
        if fault and method != "GET":
            connection.shutdown(socket.SHUT_RDWR)
            raise ConnectionResetError
        body = b"".join(self._application(environ, start_response))
        self.sent[path] = self.sent.get(path, 0) + len(body)
        yield body[: len(body) // 2] if fault else body
        if fault:
            connection.shutdown(socket.SHUT_RDWR)


@contextlib.contextmanager
def running(application):
    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    server = Server(application)
    listener = serving.make_server("127.0.0.1", 0, server, threaded=True)
    server.url = f"http://127.0.0.1:{listener.server_port}"
    thread = threading.Thread(target=listener.serve_forever, args=(0.01,))
    thread.start()
    try:
        yield server
    finally:
        listener.shutdown()
        thread.join()


def files_in(folder, has_ranges=True):
    from werkzeug.utils import send_file

    def application(environ, start_response):
        path = Path(folder, environ["PATH_INFO"].encode("latin-1").decode().lstrip("/"))
        if not path.is_file():
            start_response("404 Not Found", [])
            return []
        response = send_file(path, environ, conditional=has_ranges)
        with contextlib.closing(response):
            return list(response(environ, start_response))

    return application


@contextlib.contextmanager
def running_s3(monkeypatch):
    """Nothing of the user's own set-up for AWS is read, and no other host is asked."""
    moto = pytest.importorskip("moto.server")
    s3fs = pytest.importorskip("s3fs")
    with running(moto.create_backend_app("s3")) as server:
        for name, value in {
            "AWS_ENDPOINT_URL": server.url,
            "AWS_ENDPOINT_URL_S3": server.url,
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "hush",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": "no-such-file",
            "no_proxy": "127.0.0.1",
        }.items():
            monkeypatch.setenv(name, value)
        monkeypatch.delenv("AWS_PROFILE", raising=False)
        s3fs.S3FileSystem.clear_instance_cache()
        server.files = s3fs.S3FileSystem(use_listings_cache=False)
        yield server
        s3fs.S3FileSystem.clear_instance_cache()
