"""The tables of a database: making them, and bringing those of format 1 up to date.

ClickHouse has no transactions. So each step can be repeated, and the version is raised last. Until
then readers see format 1, and the next collector to start takes the remaining steps.
"""

import re

from ..archive.format import STATES, ArchiveError
from .server import Server, ServerError, literal

VERSION = 2
DAY_S = 86_400

_VIEW = "bellbloom_format"
_NEXT_VIEW, _PAST_VIEW = f"{_VIEW}_next", f"{_VIEW}_past"
_NUMBER = "Nullable(Float64)"
_STATE = ", ".join(f"'{name}' = {code}" for code, name in enumerate(STATES))
# Format 2 added these to `readings`.
_ADDED = {
    "estimate_nt": _NUMBER,
    "noise_nt": _NUMBER,
    "offset_sigma_nt": _NUMBER,
    "adjustment_nt": _NUMBER,
    "reason": "Nullable(String)",
}
COLUMNS = {
    "readings": {
        "sensor": "String",
        "run": "String",
        "simulated": "UInt8",
        "rate_hz": "Float64",
        "seq": "UInt64",
        "time": "Float64",
        "field_nt": _NUMBER,
        "sigma_nt": _NUMBER,
        "state": f"Enum8({_STATE})",
        **_ADDED,
    },
    "collected": {"sensor": "String", "run": "String", "first_seq": "UInt64", "last_seq": "UInt64"},
}
_ENGINES = {
    "readings": f"ReplacingMergeTree PARTITION BY intDiv(toUInt64(time), {DAY_S}) "
    "ORDER BY (sensor, run, seq)",
    "collected": "ReplacingMergeTree(last_seq) ORDER BY (sensor, run, first_seq)",
}
# The cluster, database and table that a Distributed table stands for.
_SHARDS = re.compile(r"Distributed\(([^,]+,[^,]+,[^,)]+)")


def stored_version(server: Server) -> int | None:
    """Return the database's format, or None if no collector has made one. Refuse a later one."""
    if _VIEW not in server.tables():
        return None
    ((version,),) = server.rows(f"SELECT version FROM {server.table(_VIEW)}")
    if version not in map(str, range(1, VERSION + 1)):
        raise ArchiveError(
            f"{server} has format {version}, and this bellbloom knows format {VERSION}; "
            "upgrade bellbloom, or use another database"
        )
    return int(version)


def prepare(server: Server) -> None:
    """Make whatever a database lacks of this format. No stored row is rewritten."""
    version, names = stored_version(server), server.tables()
    found = {name: _columns(server, name) for name in COLUMNS if name in names}
    for name, columns in found.items():
        if not COLUMNS[name].keys() - _ADDED <= columns:
            raise ArchiveError(f"{server} has another program's table {name}; use another one")
    if not names:
        server.ask(f"CREATE DATABASE IF NOT EXISTS `{server.database}`")
    for name, columns in COLUMNS.items():
        table = server.table(name)
        if name not in found:
            listed = ", ".join(map(" ".join, columns.items()))
            server.ask(f"CREATE TABLE IF NOT EXISTS {table} ({listed}) ENGINE = {_ENGINES[name]}")
        elif absent := [column for column in columns if column not in found[name]]:
            _check_shards(server, name, absent)
            changes = ", ".join(f"ADD COLUMN {column} {columns[column]}" for column in absent)
            server.ask(f"ALTER TABLE {table} {changes}")
    _set_version(server, version, names)


def _columns(server: Server, name: str) -> set[str]:
    return {row[0] for row in server.rows(f"DESCRIBE TABLE {server.table(name)}")}


def _check_shards(server: Server, name: str, columns: list[str]) -> None:
    """Refuse to give a Distributed table columns that one of its shards could not store."""
    ((engine,),) = server.rows(
        "SELECT hex(engine_full) FROM system.tables "
        f"WHERE database = {literal(server.database)} AND name = {literal(name)}"
    )
    if shards := _SHARDS.match(bytes.fromhex(engine).decode(errors="replace")):
        try:
            server.rows(f"SELECT {', '.join(columns)} FROM cluster({shards[1]}) WHERE sensor = ''")
        except ServerError as error:
            raise ServerError(
                f"{server} cannot take format {VERSION} until all its shards have it; run "
                f"`bellbloom collect` briefly against each shard's database first ({error})"
            ) from None


def _set_version(server: Server, version: int | None, names: set[str]) -> None:
    view, following, past = map(server.table, (_VIEW, _NEXT_VIEW, _PAST_VIEW))
    for name in names & {_NEXT_VIEW, _PAST_VIEW}:  # An earlier collector was killed here.
        server.ask(f"DROP TABLE IF EXISTS {server.table(name)}")
    if version is None:
        server.ask(f"CREATE VIEW IF NOT EXISTS {view} AS SELECT {VERSION} AS version")
    elif version < VERSION:
        # One statement swaps the views, so that a reader never finds the database without one.
        server.ask(f"CREATE VIEW IF NOT EXISTS {following} AS SELECT {VERSION} AS version")
        server.ask(f"RENAME TABLE {view} TO {past}, {following} TO {view}")
        server.ask(f"DROP TABLE IF EXISTS {past}")
