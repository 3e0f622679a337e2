"""A ClickHouse database of format 1 is read as it is, and the next collector upgrades it."""

import csv
import secrets

import pytest
from typer.testing import CliRunner

from bellbloom.services.collector.intake import Intake
from bellbloom.services.messages import Encoder
from bellbloom.storage.clickhouse.server import Server, ServerError
from bellbloom.storage.collection.database import DatabaseStore
from bellbloom.ui.cli.main import app
from support.storage.archives import EPOCH, fields

pytestmark = pytest.mark.slow

# What release 1974342 sends to an empty server.
FORMAT_1 = (
    "CREATE DATABASE IF NOT EXISTS `{0}`",
    """CREATE TABLE IF NOT EXISTS `{0}`.readings (
        sensor String, run String, simulated UInt8, rate_hz Float64, seq UInt64, time Float64,
        field_nt Nullable(Float64), sigma_nt Nullable(Float64),
        state Enum8('acquiring' = 0, 'locked' = 1, 'calibrating' = 2, 'lost' = 3, 'fault' = 4)
    ) ENGINE = ReplacingMergeTree
    PARTITION BY intDiv(toUInt64(time), 86400) ORDER BY (sensor, run, seq)""",
    """CREATE TABLE IF NOT EXISTS `{0}`.collected
    (sensor String, run String, first_seq UInt64, last_seq UInt64)
    ENGINE = ReplacingMergeTree(last_seq) ORDER BY (sensor, run, first_seq)""",
    "CREATE VIEW IF NOT EXISTS `{0}`.bellbloom_format AS SELECT 1 AS version",
)
OLD_ROWS = [
    "2027-01-15T07:59:58.000000Z,48000.5,0.25,1,0,,,,,",
    "2027-01-15T07:59:59.000000Z,,,0,0,,,,,",
]


def make_old(server, filled=True, name=None):
    name = name or f"d{secrets.token_hex(4)}"
    for statement in FORMAT_1:
        server.execute(statement.format(name))
    if filled:
        server.execute(
            f"INSERT INTO {name}.readings VALUES "
            f"('hut', 'old', 0, 1, 1, {EPOCH - 2}, 48000.5, 0.25, 'locked'), "
            f"('hut', 'old', 0, 1, 2, {EPOCH - 1}, NULL, NULL, 'lost')"
        )
    return name


def opened(url):
    store = DatabaseStore(Server(url, None), secrets.token_hex(4))
    store.open()
    return store


def exported(url):
    result = CliRunner().invoke(app, ["export", url, "--out=-"])
    assert (result.exit_code, result.stderr) == (0, "")
    return result.stdout.splitlines()


def form(server, name):
    return (
        server.rows(f"SELECT version FROM {name}.bellbloom_format"),
        server.rows(f"DESCRIBE TABLE {name}.readings"),
        Server(server.url(name), None).tables(),
    )


def check_new_readings_follow_the_old(url):
    intake = Intake()
    for message in fields(Encoder("hut"), 14):
        intake.take_field("hut", message.body)
    assert opened(url).add(intake.batch()).stored == 14
    lines = exported(url)
    *_, valid, estimate = rows = list(csv.DictReader(lines))
    assert lines[1:3] == OLD_ROWS
    assert [row["reason"] for row in rows if row["reason"]] == ["signal", "offset"]
    assert valid["estimate_nt"] == valid["field_nt"] != ""
    assert (estimate["field_nt"], estimate["offset_sigma_nt"]) == ("", "2.5")
    assert float(estimate["adjustment_nt"]) == -12 / 3000


def test_a_reader_changes_nothing_and_a_collector_makes_the_new_format(shards):
    server = shards[0]
    before = form(server, name := make_old(server))
    assert exported(server.url(name))[1:] == OLD_ROWS
    assert form(server, name) == before
    check_new_readings_follow_the_old(server.url(name))
    opened(server.url("fresh"))
    assert form(server, name) == form(server, "fresh")
    assert form(server, name)[0] == [["2"]]
    rows = exported(server.url(name))
    server.execute(f"OPTIMIZE TABLE {name}.readings FINAL")
    assert exported(server.url(name)) == rows


def test_a_kill_after_any_step_leaves_a_database_that_is_read_and_then_finished(
    shards, monkeypatch
):
    server, ask = shards[0], Server.ask
    opened(server.url("whole"))
    for last in "ALTER", "CREATE VIEW", "RENAME", "DROP":
        url = server.url(name := make_old(server))

        def dying(self, query, *data, last=last, **settings):
            answer = ask(self, query, *data, **settings)
            if query.startswith(last):
                raise SystemExit
            return answer

        with monkeypatch.context() as patch:
            patch.setattr(Server, "ask", dying)
            with pytest.raises(SystemExit):
                opened(url)
        assert exported(url)[1:] == OLD_ROWS
        check_new_readings_follow_the_old(url)
        assert form(server, name) == form(server, "whole")


def test_a_database_over_shards_waits_until_each_is_upgraded(shards):
    front, shard = shards[0], f"d{secrets.token_hex(4)}"
    for server, filled in zip(shards, (False, True), strict=True):
        make_old(server, filled, shard)
    front.execute(f"CREATE DATABASE {shard}_all")
    for table in "readings", "collected":
        front.execute(
            f"CREATE TABLE {shard}_all.{table} AS {shard}.{table} "
            f"ENGINE = Distributed(fleet, {shard}, {table}, cityHash64(sensor))"
        )
    front.execute(FORMAT_1[-1].format(f"{shard}_all"))
    before, url = form(front, f"{shard}_all"), front.url(f"{shard}_all")
    for server in shards:
        with pytest.raises(ServerError, match="each shard's database first"):
            opened(url)
        assert (form(front, f"{shard}_all"), exported(url)[1:]) == (before, OLD_ROWS)
        opened(server.url(shard))
    check_new_readings_follow_the_old(url)
