"""CURVE keys, in ZeroMQ's certificate files. No error quotes a key, or what may be a secret one."""

import os
import re
from pathlib import Path

import zmq

from ...formats.text import FormatError, read_text

_KEY = r"[0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40}"


def create_keys(stem: Path) -> tuple[Path, Path]:
    """Write a new pair as STEM.key and STEM.key_secret, replacing neither, and return the two."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    shared = f'curve\n    public-key = "{public}"\n'
    public_path, secret_path = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    stem.parent.mkdir(parents=True, exist_ok=True)
    _write_new(
        secret_path, f'# Keep this file secret.\n{shared}    secret-key = "{secret}"\n', 0o600
    )
    try:
        _write_new(public_path, shared, 0o644)
    except OSError:
        secret_path.unlink()
        raise
    return public_path, secret_path


def read_pair(path: Path) -> tuple[bytes, bytes]:
    """Return the public and the secret key."""
    # The path is not shown: it would be the key, if that were given in its place.
    secret = _read_key(path, "secret", "zmq.secret_key_file")
    return zmq.curve_public(secret), secret


def read_public(path: Path, setting: str) -> bytes:
    return _read_key(path, "public", f"{setting}: {path.name}" if path.is_file() else setting)


def read_clients(folder: Path) -> set[bytes]:
    setting = "zmq.client_keys_directory"
    try:
        paths = sorted(path for path in folder.iterdir() if path.suffix == ".key")
    except OSError as error:
        raise ValueError(f"{setting}: cannot read the folder ({error.strerror})") from None
    return {read_public(path, setting) for path in paths}


def _read_key(path: Path, which: str, source: str) -> bytes:
    try:
        text = read_text(path, max_bytes=100_000).content
    except FormatError:
        raise ValueError(
            f"{source}: cannot read the file as text; check its name, permissions and contents"
        ) from None
    keys = re.findall(rf"""^\s*{which}-key\s*=\s*["']({_KEY})["']\s*$""", text, re.MULTILINE)
    try:
        (key,) = (key.encode() for key in keys)
        zmq.curve_public(key)  # Not every 40 such characters are 32 bytes.
    except (ValueError, zmq.ZMQError):
        ending = ".key_secret" if which == "secret" else ".key"
        raise ValueError(
            f"{source}: the file must hold one {which} key, as the {ending} file from "
            "`bellbloom keygen` does"
        ) from None
    return key


def _write_new(path: Path, text: str, mode: int) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
        file.write(text)
