"""Serve the report of a run store on this computer, and keep it up to date."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from pyomo_rto.errors import DataError, RTOError

logger = logging.getLogger(__name__)

HOST = "127.0.0.1"
_SHARE = 0.1  # of one core, at most, goes to keeping the page fresh, however many are watching


class LiveReport(ThreadingHTTPServer):
    """Answers ``/`` with the page and ``/version`` with a word that changes when the page would.

    It only reads. ``version`` looks at the store, and ``render`` makes the page of a version.
    """

    def __init__(self, port: int, version: Callable[[], str], render: Callable[[str], str]) -> None:
        self._version, self._render = version, render
        self._lock, self._due = threading.Lock(), 0.0
        self._answers: dict[str, str] = {}
        self._refresh()  # so that a wrong store is refused before the port is taken
        try:
            super().__init__((HOST, port), _Handler)
        except (OSError, OverflowError):
            raise DataError(f"The port {port} is taken or not allowed; choose another.") from None
        self.url = f"http://{HOST}:{self.server_port}/"

    def _refresh(self) -> None:
        started, version = time.monotonic(), self._version()
        if version != self._answers.get("/version"):
            self._answers = {"/": self._render(version), "/version": version}
        self._due = started + (time.monotonic() - started) / _SHARE

    def answer(self, path: str) -> str | None:
        """Return the text at a path, or None if there is none."""
        with self._lock:
            if path in self._answers and time.monotonic() >= self._due:
                self._refresh()
            return self._answers.get(path)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Log a failure, unless it is only a browser that has gone away."""
        if not isinstance(sys.exc_info()[1], ConnectionError):
            logger.exception("The report could not be served.")


class _Handler(BaseHTTPRequestHandler):
    server: LiveReport
    timeout = 30

    def do_GET(self) -> None:
        """Answer a request. Every other method is refused by the base class."""
        # A site that points its own name at this computer must not get to read the plant's data.
        if self.headers.get("Host", "").partition(":")[0].lower() not in (HOST, "localhost"):
            return self._send(HTTPStatus.FORBIDDEN, f"Open {self.server.url}")
        path = self.path.partition("?")[0]
        try:
            text = self.server.answer(path)
        except (RTOError, OSError) as error:
            return self._send(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
        if text is None:
            return self._send(HTTPStatus.NOT_FOUND, "There is only the report.")
        return self._send(HTTPStatus.OK, text, "html" if path == "/" else "plain")

    def _send(self, status: HTTPStatus, text: str, kind: str = "plain") -> None:
        body = text.encode(errors="replace")
        self.send_response(status)
        self.send_header("Content-Type", f"text/{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *arguments: Any) -> None:
        """Keep the terminal quiet."""
        logger.debug(format, *arguments)
