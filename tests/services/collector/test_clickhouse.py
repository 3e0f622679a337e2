"""The ClickHouse store against real servers, alone and as two shards."""

import json
import secrets

import aiomqtt
import pytest
from typer.testing import CliRunner

from bellbloom.services.collector.intake import Intake
from bellbloom.services.messages import Encoder
from bellbloom.storage.archive.format import ArchiveError
from bellbloom.storage.clickhouse import reader
from bellbloom.storage.clickhouse.server import Server, ServerError
from bellbloom.storage.collection.database import DatabaseStore
from bellbloom.storage.collection.interface import Haul, RunKey
from bellbloom.storage.reading import NO_ESTIMATE
from bellbloom.ui.cli.main import app
from support.service.network import free_port, until
from support.storage.archives import EPOCH, fields, record, writing
from support.storage.clickhouse import PASSWORD, spread
from support.storage.fleet import collecting, folder_keys, sensor

pytestmark = pytest.mark.slow


@pytest.fixture(params=["one server", "two shards"])
def database(request, shards):
    """The name of a new database on the first server, whose repeats no merge hides."""
    name = f"d{secrets.token_hex(4)}"
    if request.param == "two shards":
        spread(shards, name)
    opened(shards[0].url(name))
    for server in shards:
        server.execute("SYSTEM STOP MERGES")
    return name


def opened(url, credentials=None):
    store = DatabaseStore(Server(url, credentials), secrets.token_hex(4))
    store.open()
    return store


def batch(messages):
    intake = Intake()
    for message in messages:
        intake.take_field(message.topic.split("/")[1], message.body)
    return intake.batch()


def bellbloom(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_no_repeat_is_inserted_after_a_kill_a_stop_or_a_lost_answer(shards, database, monkeypatch):
    url, runs = shards[0].url(database), [fields(Encoder(f"s{n}"), 100) for n in range(8)]

    def part(*bounds):
        return batch(message for run in runs for message in run[slice(*bounds)])

    assert opened(url).add(part(0, 40, 2)).stored == 8 * 20
    store = opened(url)
    assert store.add(part(30, 60)).stored == 8 * 25
    store.close()
    assert opened(url).add(part(50, 70)).stored == 8 * 10
    store, ask = opened(url), Server.ask

    def unanswered(server, query, data=b"", **settings):
        answer = ask(server, query, data, **settings)
        if data:
            raise ServerError("no answer")
        return answer

    with monkeypatch.context() as patch:
        patch.setattr(Server, "ask", unanswered)
        with pytest.raises(ServerError):
            store.add(part(60, 80))
    assert store.add(part(0, 100)).stored == 8 * 35
    keys = shards[0].keys(database)
    assert len(keys) == len(set(keys)) == 800
    assert [list(held) for held in opened(url).held(part(0, 1)).values()] == [[(1, 100)]] * 8


async def test_a_collector_that_was_cut_off_learns_what_another_has_stored(shards, broker):
    url, messages = shards[0].url("rivals"), fields(Encoder("hut"), 20)
    await broker.start()
    async with collecting(broker.url, url) as collector:

        async def hears(message):
            async with aiomqtt.Client("127.0.0.1", broker.port) as client:
                await client.publish(message.topic, message.body, qos=1, retain=True)

        await hears(messages[0])
        await until(lambda: collector.counts["stored"])
        broker.stop()
        opened(url).add(batch(messages))
        await broker.start()
        await hears(messages[10])
        await until(lambda: collector.counts.total() == 2)
    assert (collector.counts["stored"], collector.counts["repeats"]) == (1, 1)


def test_sensors_are_spread_over_the_shards(shards):
    messages = [message for n in range(8) for message in fields(Encoder(f"s{n}"), 3)]
    opened(spread(shards, "wide")).add(batch(messages))
    first, second = ({key[0] for key in server.keys("wide_shard")} for server in shards)
    assert first
    assert second
    assert len(first) + len(second) == len(first | second) == 8


def test_export_and_noise_give_what_they_give_of_an_archive(
    shards, database, tmp_path, monkeypatch
):
    monkeypatch.setattr(reader, "WINDOW_READINGS", 700)
    url, start_s = shards[0].url(database), 86_400 * (EPOCH // 86_400) - 100
    stores = opened(url), opened(url)
    for name, count in ("a", 3000), ("b", 2000):
        with writing(tmp_path, name) as (writer, encoder):
            readings = batch(messages := fields(encoder, count, start_s, invalid_every=450))
            writer.write(messages)
        # Two collectors, neither of which knows of the other's rows.
        for store in stores:
            store._held |= store.held(readings)
        for store in stores:
            store.add(readings)
    assert len(shards[0].keys(database)) == 10_000
    for command in (
        ["export", "--out=-"],
        ["export", "--out=-", "--minus=b", "--start=2027-01-15T00:00:00.05"],
        ["noise", "--json"],
        ["noise", "--json", "--estimates"],
    ):
        here, there = (bellbloom(*command, place, "--sensor=a") for place in (tmp_path, url))
        assert (there.exit_code, there.stderr) == (0, here.stderr)
        assert there.stdout == here.stdout != ""
    station = (
        "code=ABC",
        "name=a",
        "institute=b",
        "latitude_deg=0",
        "longitude_deg=0",
        "elevation_m=0",
    )
    options = [f"--set=station.{setting}" for setting in station]
    options += ["--sensor=a", "--format=iaga2002", "--cadence=minute"]
    days = []
    for place, out in (tmp_path, tmp_path / "here"), (url, tmp_path / "there"):
        assert bellbloom("export", place, "--out", out, *options).exit_code == 0
        days.append({path.name: path.read_text() for path in out.iterdir()})
    assert (len(days[0]), days[0]) == (2, days[1])
    for choice in [], ["--sensor=a' OR 1 --\\"]:
        result = bellbloom("export", url, "--out=-", *choice)
        assert (result.exit_code, "holds a, b; choose one" in result.stderr) == (2, True)


def test_odd_text_and_times_are_plain_data_and_simulated_readings_say_so(shards, database):
    url = shards[0].url(database)
    times_s = [0.0, *(EPOCH + 86_400.0 * day for day in range(120)), 2e11]
    readings = {
        seq: (seq, time_s, 1 / 3, 0.5, 1, *NO_ESTIMATE) for seq, time_s in enumerate(times_s)
    }
    odd = {RunKey("a", "'); DROP TABLE readings --\\"): Haul(readings, simulated=True)}
    assert [opened(url).add(odd).stored for _ in range(2)] == [122, 0]
    opened(url).add(batch(fields(Encoder("a"), 1, 1)))
    result = bellbloom("export", url, "--out=-", "--end=2000-01-01")
    _, simulated, real = result.stdout.splitlines()
    assert simulated == f"1970-01-01T00:00:00.000000Z,{1 / 3},0.5,1,1,,,,,"
    assert real.split(",")[3:5] == ["1", "0"]
    assert "simulated readings too" in result.stderr


async def test_a_collector_fills_a_database_from_the_broker_and_the_archive(
    shards, database, tmp_path, broker
):
    await broker.start()
    (credentials := tmp_path / "credentials").write_text(f"keeper:{PASSWORD}\n")
    record(tmp_path, 1200)
    async with (
        collecting(broker.url, shards[0].url(database), credentials) as collector,
        sensor(tmp_path, "hut", broker.url) as publish,
    ):
        publish(fields(publish.encoder, 50, EPOCH + 200))
        await until(lambda: publish.beat() or collector.counts["stored"] >= 1250)
    assert sorted(shards[0].keys(database)) == sorted(folder_keys(tmp_path))


def test_a_wrong_password_a_later_format_and_a_foreign_table_are_refused(shards, tmp_path):
    server = shards[0]
    (credentials := tmp_path / "credentials").write_text("keeper:mistaken")
    result = bellbloom("export", server.url("x"), "--out=-", "--credentials", credentials)
    assert (result.exit_code, "refuses us" in result.stderr) == (2, True)
    assert "mistaken" not in result.stderr
    for name, table, words in (
        ("later", "VIEW later.bellbloom_format AS SELECT 3 AS version", "has format 3"),
        ("theirs", "TABLE theirs.readings (x UInt8) ENGINE = Memory", "another program's"),
    ):
        server.execute(f"CREATE DATABASE {name}")
        server.execute(f"CREATE {table}")
        with pytest.raises(ArchiveError, match=words):
            opened(server.url(name))


async def test_a_server_out_of_reach_is_a_failure_at_run_time(broker):
    await broker.start()
    url = f"clickhouse://127.0.0.1:{free_port()}/x"
    options = f"--store={url}", f"--set=mqtt.url={broker.url}", "--duration=0.5", "--json"
    for result in bellbloom("export", url, "--out=-"), bellbloom("collect", *options):
        assert (result.exit_code, "cannot reach" in result.stderr) == (1, True)
    assert json.loads(result.stdout)["stored"] == 0
