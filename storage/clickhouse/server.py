"""A ClickHouse database, reached through the server's HTTP interface."""

import base64
import http.client
import re
from pathlib import Path
from urllib.parse import urlencode

from ..archive.format import ArchiveError

TIMEOUT_S = 30.0

_URL = re.compile(
    r"clickhouse://(?P<host>\[[0-9A-Fa-f:.]+\]|[\w-]{1,63}(?:\.[\w-]{1,63})*)"
    r"(?::(?P<port>[1-9][0-9]{0,4}))?/(?P<database>[A-Za-z_]\w{0,63})/?",
    re.ASCII,
)
_HTTP_PORT = 8123
_CREDENTIALS_BYTES = 4096
# The server's codes for an unknown user, a wrong or missing password, and a lack of rights.
_REFUSALS = re.compile(r"Code: (164|192|193|194|195|291|497|516)\b")


class ServerError(ArchiveError):
    """The server is out of reach or failed a query. That may pass."""


def is_url(source: Path | str) -> bool:
    """Tell what is meant as a server from a path. `Path` leaves one slash of the two."""
    return bool(re.match(r"clickhouse:/|[A-Za-z][A-Za-z0-9+]+://", str(source)))


def literal(text: str) -> str:
    """Quote any text for a query."""
    escaped = (chr(b) if chr(b).isalnum() and b < 128 else f"\\x{b:02x}" for b in text.encode())
    return f"'{''.join(escaped)}'"


class Server:
    def __init__(self, url: str, credentials: Path | None) -> None:
        """Check the URL and read the file. No error quotes either, as they may hold a password."""
        parts = _URL.fullmatch(url)
        if not parts or int(parts["port"] or 0) > 65535:
            raise ArchiveError(
                "write a server as clickhouse://HOST:PORT/DATABASE, with its HTTP port and a "
                "database name of letters, digits and '_'. A user and password go in the file "
                "that --credentials names"
            )
        self.database = parts["database"]
        self._address = f"{parts['host']}:{parts['port'] or _HTTP_PORT}"
        self._headers = {"Authorization": _authorization(credentials)} if credentials else {}

    def __str__(self) -> str:
        return f"clickhouse://{self._address}/{self.database}"

    def table(self, name: str) -> str:
        return f"`{self.database}`.{name}"

    def tables(self) -> set[str]:
        query = f"SELECT name FROM system.tables WHERE database = {literal(self.database)}"
        return {name for (name,) in self.rows(query)}

    def rows(self, query: str, **settings: str) -> list[list[str]]:
        """Return a result whose text needs no escapes."""
        answer = self.ask(f"{query} FORMAT TabSeparated", b"", **settings)
        return [line.split("\t") for line in answer.decode(errors="replace").splitlines()]

    def ask(self, query: str, data: bytes = b"", **settings: str) -> bytes:
        """Run a query, and return its whole result. `data` follows an INSERT's format."""
        # Otherwise an error could come in the middle of a result whose status was 200.
        options = {"wait_end_of_query": "1", "buffer_size": "50000000", **settings}
        if data:
            options["query"] = query
        link = http.client.HTTPConnection(self._address, timeout=TIMEOUT_S)
        try:
            link.request("POST", f"/?{urlencode(options)}", data or query.encode(), self._headers)
            response = link.getresponse()
            answer = response.read()
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            raise ServerError(
                f"cannot reach {self}: {cause}; check that the server runs, with HTTP on that port"
            ) from None
        finally:
            link.close()
        if response.status == http.client.OK:
            return answer
        words = " ".join(answer[:300].decode(errors="replace").split())
        if _REFUSALS.match(words):
            raise ArchiveError(f"{self} refuses us ({words}); check the file of --credentials")
        raise ServerError(f"{self} answers {response.status}: {words}")


def _authorization(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(_CREDENTIALS_BYTES + 1)
    except OSError as error:
        raise ArchiveError(
            f"--credentials: cannot read the file ({error.strerror}); check the path and its mode"
        ) from None
    line = content.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
    if len(content) > _CREDENTIALS_BYTES or not re.fullmatch(rb"[^:\r\n]+:[^\r\n]*", line):
        raise ArchiveError("--credentials: the file must hold one line, USER:PASSWORD")
    return f"Basic {base64.b64encode(line).decode()}"
