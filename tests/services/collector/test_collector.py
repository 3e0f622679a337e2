"""The collector beside a real broker, with a folder as its store."""

import asyncio
import json
import math
import subprocess
import sys
from contextlib import AsyncExitStack

import aiomqtt
import pytest
from typer.testing import CliRunner

from bellbloom.services.collector import collector as collector_module
from bellbloom.services.collector import exchange, link
from bellbloom.services.collector.intake import Intake
from bellbloom.services.collector.responder import answer
from bellbloom.services.errors import OutputError
from bellbloom.services.messages import Encoder, Kind
from bellbloom.storage.archive.format import ArchiveError
from bellbloom.storage.archive.reader import ArchiveReader
from bellbloom.storage.collection import folder as folder_store
from bellbloom.storage.collection.interface import RunKey
from bellbloom.storage.reading import ESTIMATE_KEYS, NO_ESTIMATE, REASON_BYTES
from bellbloom.ui.cli.main import app
from support.service import brokers
from support.service.network import DEADLINE_S, free_port, until
from support.storage.archives import EPOCH, alter, fields, query, record, spoil_page, times, writing
from support.storage.fleet import collecting, folder_keys, sensor

needs_mosquitto = pytest.mark.skipif(not brokers.MOSQUITTO, reason="Mosquitto is not installed")


async def send(broker, messages):
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        for message in messages:
            topic, body = message if isinstance(message, tuple) else (message.topic, message.body)
            await client.publish(topic, body, qos=1, timeout=60)


async def subscribed(broker, collector):
    """Wait until the collector hears, which costs it some junk."""
    async with asyncio.timeout(DEADLINE_S):
        while not collector.counts["junk"]:
            await send(broker, [("bellbloom/probe/field", b"")])
            await asyncio.sleep(0.1)
    await send(broker, fields(Encoder("probe"), 1))
    await until(lambda: collector.counts["stored"])
    collector.counts.update(junk=-collector.counts["junk"], stored=-1)


@pytest.mark.parametrize("kind", ["installed", pytest.param("amqtt", marks=pytest.mark.slow)])
async def test_repeats_are_stored_once_with_their_rate_and_origin(
    tmp_path, broker, monkeypatch, kind
):
    if kind == "amqtt":  # It speaks only MQTT 3.1.1.
        monkeypatch.setattr(brokers, "MOSQUITTO", None)
        monkeypatch.setattr(link, "CONNECT_S", 1.0)
    monkeypatch.setattr(folder_store, "MOST_OPEN", 1)
    await broker.start()
    real, encoder = fields(Encoder("hut"), 30), Encoder("sim")
    content = {"field_nt": 1.5, "sigma_nt": 0.1, "valid": True, "state": "locked"}
    simulated = [
        encoder.encode(Kind.FIELD, {"time": EPOCH + n / 3, **content, "simulated": True})
        for n in range(5)
    ]
    async with collecting(broker.url, tmp_path / "store") as collector:
        await subscribed(broker, collector)
        await send(broker, real[10:] + simulated + real[:20])
        await until(lambda: collector.counts.total() == 45)
    assert collector.counts == {"stored": 35, "repeats": 10, "junk": 0, "refused": 0, "missing": 0}
    own = record(tmp_path, 30)
    assert query(tmp_path / "store/hut.sqlite", "SELECT * FROM readings") == query(
        own, "SELECT * FROM readings"
    )
    for name, expected in ("hut", ({"mqtt"}, [10])), ("sim", ({"sim"}, [3])):
        with ArchiveReader(tmp_path / "store", name) as reader:
            assert (reader.sources(), reader.rates_hz(), reader.notes()) == (*expected, [])


async def test_junk_is_counted_and_dropped(tmp_path, broker):
    await broker.start()
    good = fields(Encoder("hut"), 2)
    body = json.loads(good[0].body)
    changes = [
        {"sensor": "other"},
        {"run": "x" * 65},
        {"run": "a\nb"},
        {"seq": -1},
        {"seq": 2**70},
        {"time": 1e300},
        {"time": "now"},
        {"field_nt": float("nan")},
        {"field_nt": None},
        {"state": "'; DROP TABLE readings"},
        {"schema": 2},
        {"estimate_nt": 1.0},
        {"estimate_nt": None},
        {"reason": "offset"},
        {"noise_nt": -1.0},
        {"offset_sigma_nt": "wide"},
        {"adjustment_nt": float("inf")},
        *({"valid": False, "reason": word} for word in ("", "a,b", "a\n", "x" * 33, 1)),
    ]
    bodies = [b"", b"{", b"[]", b"\xff", b"[" * 4000, b" " * 100_000, b" " * 20_000_000]
    bodies += [json.dumps(body | change).encode() for change in changes]
    junk = [("bellbloom/hut/field", text) for text in bodies]
    junk += [("bellbloom/hut/archive/reply", b"{}"), (f"bellbloom/{'x' * 60_000}/field", b"{}")]
    junk.append(("bellbloom/hut/status", b"{"))
    for name in "..", ".collector", "a'b", 'a"b', "..\\x", "":
        junk.append((f"bellbloom/{name}/field", json.dumps(body | {"sensor": name}).encode()))
    junk.append(("bellbloom/hut/field", json.dumps(body | {"sensor": "../x"}).encode()))
    quoted = "bellbloom/hut/field", json.dumps(body | {"run": "../'\"; --"}).encode()
    async with collecting(broker.url, tmp_path / "store") as collector:
        await subscribed(broker, collector)
        await send(broker, [good[0], *junk, quoted, good[1]])
        await until(lambda: collector.counts["stored"] == 3)
    assert collector.counts["junk"] == len(junk)
    assert {path.stem for path in (tmp_path / "store").iterdir()} == {".collector", "hut", "probe"}
    assert ("hut", "../'\"; --", 1) in folder_keys(tmp_path / "store")
    assert sum("warning: junk" in line for line in collector.log) == 1


@pytest.mark.slow
async def test_what_the_broker_never_had_comes_from_the_sensors_archive(
    tmp_path, broker, monkeypatch
):
    monkeypatch.setattr(exchange, "MOST_RUNS", 2)
    await broker.start()
    own, store = tmp_path / "own", tmp_path / "store"
    for run, count in enumerate((2500, 1, 20, 20)):
        path = record(own, count, EPOCH + 1000 * run)
    alter(path, "DELETE FROM readings WHERE run = 1 AND seq BETWEEN 100 AND 200")
    wanted = set(folder_keys(own))
    record(own, 5, 0, source="simulate")
    async with sensor(own, "hut", broker.url) as publish:
        publish(fields(publish.encoder, 50, EPOCH + 5000))
        await until(publish.connected)
        wanted |= {("hut", publish.encoder.run, seq) for seq in range(1, 51)}
        async with collecting(broker.url, store) as collector:
            await until(lambda: publish.beat() or collector.counts["stored"] >= len(wanted))
    assert sorted(folder_keys(store)) == sorted(wanted)
    text = f"SELECT time, {', '.join(ESTIMATE_KEYS)} FROM readings WHERE time > 9 ORDER BY time"
    assert query(store / "hut.sqlite", text) == query(path, text)


@needs_mosquitto
@pytest.mark.slow
async def test_a_killed_collector_loses_nothing_of_a_sensor_that_has_stopped(tmp_path, broker):
    await broker.start()
    own, store = tmp_path / "own", tmp_path / "store"
    main = "from bellbloom.ui.cli.main import main; main()"
    command = [sys.executable, "-c", main, "collect", f"--store={store}"]
    command.append(f"--set=mqtt.url={broker.url}")
    process = await asyncio.to_thread(subprocess.Popen, command, stderr=subprocess.PIPE, text=True)
    with process:
        try:
            assert "new session" in await asyncio.to_thread(process.stderr.readline)
            async with asyncio.timeout(DEADLINE_S):
                while not (store / "probe.sqlite").exists():
                    await send(broker, fields(Encoder("probe"), 1))
                    await asyncio.sleep(0.2)
            async with sensor(own, "hut", broker.url, answering=False) as publish:
                await until(publish.connected)
                for message in fields(publish.encoder, 200):
                    publish([message])
                    await asyncio.sleep(0.005)
                    if json.loads(message.body)["seq"] == 150:
                        process.kill()
        finally:
            process.kill()
    async with collecting(broker.url, store) as collector:
        await until(lambda: set(folder_keys(store)) >= set(folder_keys(own)))
    assert "resumed session" in collector.log[0]
    assert sum(key[0] == "hut" for key in folder_keys(store)) == 200


@needs_mosquitto
async def test_what_a_failing_store_cannot_take_stays_with_the_broker(
    tmp_path, broker, monkeypatch
):
    def full(*_):
        raise ArchiveError("the disk is full")

    async def fail_to_collect():
        async with collecting(broker.url, tmp_path) as collector:
            await subscribed(broker, collector)
            patch.setattr(folder_store.FolderStore, "add", full)
            await send(broker, fields(Encoder("hut"), 50))
            await until(lambda: "warning: the disk is full" in collector.log)

    await broker.start()
    with monkeypatch.context() as patch, pytest.raises(OutputError, match="left with the broker"):
        await fail_to_collect()
    async with collecting(broker.url, tmp_path) as collector:
        await until(lambda: collector.counts["stored"] == 50)


@needs_mosquitto
async def test_what_came_before_the_broker_died_is_stored_while_it_is_away(
    tmp_path, broker, monkeypatch
):
    await broker.start()
    async with AsyncExitStack() as stack:
        stack.enter_context(pytest.raises(OutputError))
        collector = await stack.enter_async_context(collecting(broker.url, tmp_path))
        await subscribed(broker, collector)
        monkeypatch.setattr(collector_module, "COMMIT_S", math.inf)
        monkeypatch.setattr(link.Link, "quiet", False)
        await send(broker, fields(Encoder("hut"), 5))
        await until(lambda: collector._intake.count + collector.counts["stored"] == 5)
        broker.stop()
        await until(lambda: collector.counts["stored"] == 5)


async def test_the_lost_end_of_a_stopped_sensors_run_is_counted_and_told(tmp_path, broker):
    await broker.start()
    encoder, retired = Encoder("hut"), Encoder("retired")
    readings = fields(encoder, 30)
    last = encoder.encode(Kind.STATUS, {"state": "offline", "readings": 30})
    async with collecting(broker.url, tmp_path) as collector:
        await subscribed(broker, collector)
        await send(broker, [retired.last_will(), ("bellbloom/retired/status", b""), last])
        await send(broker, readings[:10] + readings[12:20])
        await until(lambda: collector.counts["stored"] == 18)
    assert (collector.counts["missing"], collector.counts["junk"]) == (12, 0)
    assert "the store lacks 12 readings of hut" in collector.log[-1]
    assert not (tmp_path / "retired.sqlite").exists()


async def test_one_sensors_file_does_not_stop_the_rest_nor_a_second_collector_start(
    tmp_path, broker
):
    await broker.start()
    (tmp_path / "torn.sqlite").write_text("not a database" * 100)
    with writing(tmp_path, "busy"):
        async with collecting(broker.url, tmp_path) as collector:
            await subscribed(broker, collector)
            await send(broker, [m for n in ("busy", "torn") for m in fields(Encoder(n), 3)])
            await until(lambda: collector.counts["stored"] == collector.counts["refused"] == 3)
            arguments = ["collect", f"--store={tmp_path}", f"--set=mqtt.url={broker.url}"]
            second = CliRunner().invoke(app, arguments)
    assert (second.exit_code, "another collector" in second.stderr) == (1, True)
    assert sum("busy is not stored" in line for line in collector.log) == 1
    assert sum("renamed torn.sqlite.damaged-" in line for line in collector.log) == 1


@needs_mosquitto
async def test_a_refusal_is_told_in_words(tmp_path, broker):
    await broker.start("allow_anonymous false")
    arguments = [f"--store={tmp_path}", f"--set=mqtt.url={broker.url}", "--duration=1", "--json"]
    result = CliRunner().invoke(app, ["collect", *arguments])
    assert (result.exit_code, json.loads(result.stdout)["stored"]) == (1, 0)
    assert "the broker refuses us; check mqtt.username" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--store=x", "--set=mqtt.url=none"], "needs a broker"),
        (["--store="], "is empty"),
        (["--store=file/x"], "cannot write"),
        (["--store=x", "--credentials=file"], "is for a clickhouse://"),
        (["--store=postgres://127.0.0.1/x"], "clickhouse://HOST:PORT/DATABASE"),
        (["--store=clickhouse://me:secret@127.0.0.1:1/x"], "--credentials"),
        (["--store=clickhouse://127.0.0.1:1/a`b"], "letters, digits"),
        (["--store=clickhouse://127.0.0.1:1/x", "--credentials=file"], "USER:PASSWORD"),
        (["--store=clickhouse://127.0.0.1:1/x", "--credentials=secret"], "No such file"),
    ],
)
def test_bad_input_is_refused_without_its_secrets(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("secret\n")
    url = f"--set=mqtt.url=mqtt://127.0.0.1:{free_port()}"
    result = CliRunner().invoke(app, ["collect", url, "--duration=1", *arguments])
    assert (result.exit_code, words in result.stderr) == (2, True), result.stderr
    assert "secret" not in result.stderr


def test_an_answer_is_bounded_and_leaves_out_damaged_rows(tmp_path):
    path = record(tmp_path, 2500)
    alter(path, "UPDATE readings SET field_nt = 0 WHERE seq IN (5, 2500)")
    ((run, first, last),) = answer(path, b'{"id": 1, "kind": "runs", "start": "gone"}').runs
    assert (first, last) == (1, 2499)
    request = {"id": 2, "kind": "readings", "run": run, "first": 0, "last": 2**53 - 1}
    reply = answer(path, json.dumps(request).encode())
    assert (reply.id, reply.last, len(reply.readings)) == (2, 1001, 1000)
    assert len(reply.model_dump_json()) < exchange.REPLY_BYTES
    for change in {"run": "' OR 1 --"}, {"first": -1}, {"version": 2}, {"kind": "delete"}:
        assert answer(path, json.dumps(request | change).encode()) is None
    assert answer(tmp_path / "absent.sqlite", json.dumps(request).encode()) is None


def test_either_side_of_an_exchange_may_be_older(tmp_path):
    path = record(tmp_path, 600)
    ((run,),) = query(path, "SELECT id FROM runs")
    request, taken = {"id": 2, "kind": "readings", "run": run, "first": 0, "last": 600}, []
    for asked, width, last in ({}, 5, 600), ({"estimates": True}, 10, 500):
        body = answer(path, json.dumps(request | asked).encode()).model_dump_json()
        assert {len(reading) for reading in json.loads(body)["readings"]} == {width}
        reply, intake = exchange.REPLY.validate_json(body), Intake()
        assert reply.last == len(reply.readings) == last
        intake.take(key := RunKey("hut", run), reply.readings, False)
        taken.append(intake.batch()[key].readings[14])
    assert taken[0] == taken[1][:5] + NO_ESTIMATE
    assert taken[1][7:] == (2.5, -12 / 3000, "offset")


def test_the_longest_reply_is_one_that_a_collector_takes():
    low, small = -1.2345678901234567e-100, 1.2345678901234567e-100
    reading = 2**53 - 1, small, low, low, 4, low, small, small, low, "x" * REASON_BYTES
    readings = [reading] * exchange.MOST_ESTIMATES
    reply = exchange.ReadingsReply(id=1, last=1, simulated=False, readings=readings)
    assert len(reply.model_dump_json()) < exchange.REPLY_BYTES - 1000


def test_a_reason_that_is_new_to_us_is_stored():
    body = json.loads(fields(Encoder("hut"), 14)[-1].body) | {"reason": "too_hot"}
    (intake := Intake()).take_field("hut", json.dumps(body).encode())
    (haul,) = intake.batch().values()
    assert haul.readings[14][5:] == tuple(body[key] for key in ESTIMATE_KEYS)


@pytest.mark.parametrize("seq", [1, 300, 600])
def test_a_damaged_page_keeps_no_other_reading_from_the_collector(tmp_path, seq):
    record(tmp_path, 600)
    path = record(tmp_path, 300, EPOCH + 100)
    spoil_page(path, seq, lambda page: bytes(len(page)))
    given = []
    for run, first, last in answer(path, b'{"id": 1, "kind": "runs", "start": null}').runs:
        request = {"id": 2, "kind": "readings", "run": run, "first": first, "last": last}
        given += [reading[1] for reading in answer(path, json.dumps(request).encode()).readings]
    assert 750 < len(given) < 900
    assert given == times(path)
