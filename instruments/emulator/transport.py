"""HTTP/1.1 with a thread per connection, any of which can be cut at any moment."""

import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, cast

from .api import NotFound

# The SDK looks this header up by its exact spelling.
_KEY_HEADER = "Moku-Client-Key"
_MAX_BODY_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Reply:
    content: bytes | Iterator[bytes]
    key: str | None = None


# From a path, a body and a client key to a reply, or to None, which drops the connection.
Answerer = Callable[[str, bytes, str | None], Reply | None]


class Transport(ThreadingTCPServer):
    allow_reuse_address = sys.platform != "win32"

    def __init__(self, port: int, answer: Answerer) -> None:
        self.answer = answer
        self._connections: set[socket.socket] = set()
        super().__init__(("127.0.0.1", port), _Handler)
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def process_request(self, request: Any, client_address: object) -> None:  # noqa: ANN401
        self._connections.add(request)
        arguments = request, client_address
        threading.Thread(target=self.process_request_thread, args=arguments, daemon=True).start()

    def close_request(self, request: Any) -> None:  # noqa: ANN401
        self._connections.discard(request)
        request.close()

    def cut(self) -> None:
        for connection in self._connections.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.cut()
        self.shutdown()
        self.server_close()
        self.cut()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        pass

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "0")
        if not length.isdecimal() or int(length) > _MAX_BODY_BYTES:
            return self.send_error(HTTPStatus.BAD_REQUEST)
        content = self.rfile.read(int(length))
        try:
            reply = cast(Transport, self.server).answer(
                self.path, content, self.headers.get(_KEY_HEADER)
            )
        except NotFound:
            return self.send_error(HTTPStatus.NOT_FOUND)
        if reply is None:
            self.close_connection = True
        else:
            self._send(reply)

    do_GET = do_DELETE = do_POST

    def _send(self, reply: Reply) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "application/json")
        if reply.key:
            self.send_header(_KEY_HEADER, reply.key)
        if isinstance(reply.content, bytes):
            self.send_header("Content-Length", str(len(reply.content)))
        if not isinstance(reply.content, bytes) or self.path.endswith("/relinquish_ownership"):
            self.send_header("Connection", "close")
        self.end_headers()
        for part in [reply.content] if isinstance(reply.content, bytes) else reply.content:
            self.wfile.write(part)
