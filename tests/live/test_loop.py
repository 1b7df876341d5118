"""A live loop: its files, its crashes, and a plant behind a real OPC UA server."""

import asyncio
import logging
import pickle
import runpy
import threading
import time

import numpy as np
import pandas as pd
import pytest

import pyomo_rc as rc
from tests.support.models import ROOT
from tests.support.opcua_server import Server

NODES = {name: f"ns=1;s={name}" for name in ("feed", "mean", "end")}
slow = pytest.mark.slow


def controller_of(tank):
    return rc.RepetitiveController(tank, setpoints={"mean": 0.7}, estimate=["k"], noise=0.01)


def read_journal(folder, name):
    return pd.read_csv(folder / f"{name}.csv", skiprows=1).drop(
        columns="timestamp", errors="ignore"
    )


@pytest.mark.parametrize(
    "where", ["Controller.step", "Controller.save", "live.loop._LiveLoop._write_advice"]
)
def test_a_crash_anywhere_loses_no_cycle_and_repeats_none(tank, tmp_path, monkeypatch, where):
    def plant():
        return rc.SimulatedPlant(tank, start=rc.solve_css(tank), parameters={"k": 1.3})

    rc.run_live(plant(), controller_of(tank), tmp_path / "uninterrupted", cycles=6)
    real, folder = plant(), tmp_path / "crashed"
    rc.run_live(real, controller_of(tank), folder, cycles=2)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(f"pyomo_rc.{where}", lambda *_, **__: 1 / 0)
        rc.run_live(real, controller_of(tank), folder, cycles=1)
    with (folder / "record.csv").open("a") as file:
        file.write("3,,2026-")  # half a row
    rc.run_live(real, controller_of(tank), folder, cycles=3)
    for name in ("record", "advice"):
        pd.testing.assert_frame_equal(
            read_journal(folder, name), read_journal(tmp_path / "uninterrupted", name), atol=1e-7
        )
    assert rc.read_data(folder / "record.csv", tank).index.tolist() == list(range(6))


class Operated(rc.SimulatedPlant):
    """Reports its inputs as `applied`, which a test may set as an operator would."""

    def advance(self, inputs):
        self.applied = dict(inputs)
        return super().advance(inputs)


def test_a_loop_takes_over_from_the_inputs_that_the_plant_has(tank, tmp_path):
    plant = Operated(tank)

    def run():
        controller = rc.RepetitiveController(tank, setpoints={"mean": 0.2}, max_move=0.2)
        rc.run_live(plant, controller, tmp_path, cycles=1)
        return read_journal(tmp_path, "record")["feed[0]"].iloc[-1]

    plant.applied = {"feed": [2.5, 2.5]}
    assert [run(), run()] == pytest.approx([2.5, 2.3])
    plant.applied = {"feed": [3.0, 3.0]}
    assert [run(), run()] == pytest.approx([3.0, 2.8])


@pytest.fixture(scope="module")
def server():
    running = Server()
    yield running
    running.kill()


def connect(tank, url, **options):
    options = {"nodes": NODES, "poll": 0.01, "grace": 0.1, "timeout": 30} | options
    return rc.OpcUaPlant(tank, url, counter="ns=1;s=cycle", **options)


@slow
def test_it_advises_honours_status_codes_and_takes_no_stale_value(tank, server):
    count = server.set(feed=[1.0, 1.0], beat=0)["cycle"]
    with connect(tank, server.url, heartbeat="ns=1;s=beat") as plant:
        server.set(mean=0.5, feed=[2.0, 3.0], cycle=count + 1)
        assert plant.advance({"feed": 4}) == {"mean": 0.5}
        assert plant.applied["feed"].tolist() == [2, 3] and plant.cycle == count + 1
        values = server.set(mean=None, end=0.25, cycle=count + 2)
        outputs = plant.advance({"feed": 4})
        assert np.isnan(outputs.get("mean", np.nan)) and outputs["end"] == 0.25
    assert values["feed"] == [2, 3] and values["beat"] == 0


@slow
def test_it_writes_within_the_hard_limits_only(tank, server):
    count = server.set(feed=[1.0, 1.0])["cycle"]
    options = {
        "write": True,
        "heartbeat": "ns=1;s=beat",
        "bounds": {"feed": (0.5, 3)},
        "timeout": 0.3,
    }
    with connect(tank, server.url, **options) as plant:
        for order in (3.5, [1, np.nan], 0):
            with pytest.raises(rc.ModelError):
                plant.advance({"feed": order})
        assert server.set(cycle=count + 1)["feed"] == [1, 1]
        plant.advance({"feed": [2, 3]})
        assert server.set()["feed"] == [2, 3] and server.set()["beat"] > 0
        with pytest.raises(rc.DataError, match="No cycle has ended"):
            plant.advance({"feed": 2})
    with pytest.raises(rc.DataError, match="has no variable 'ns=1;s=typo'"):
        connect(tank, server.url, nodes={"mean": "ns=1;s=typo"})


@slow
def test_the_loop_outlives_its_server_and_its_controller(tank, server, tmp_path):
    def run(cycles, *script):
        """Run a new loop, while another thread plays the plant's part."""
        with connect(tank, server.url, write=True) as plant:
            driver = threading.Thread(target=lambda: [act() for act in script])
            driver.start()
            rc.run_live(plant, controller_of(tank), tmp_path, cycles=cycles)
            driver.join()

    def tick(cycle, mean):
        def act():
            server.set(feed=[1.0, 1.0])
            time.sleep(0.05)
            server.set(mean=mean, end=mean, cycle=cycle)
            advice = tmp_path / "advice.csv"  # two lines of preamble, and a row for each cycle
            while not advice.exists() or len(advice.read_text().splitlines()) < len(sent_means) + 3:
                time.sleep(0.02)
            sent_means.append(mean)

        return act

    def reconnected():
        while server.set()["feed"] == [1, 1]:  # the orders are sent again
            time.sleep(0.02)

    sent_means = []
    server.set(cycle=40)
    run(3, tick(41, 0.61), tick(42, 0.62), server.kill, server.start, reconnected, tick(1, 0.63))
    server.set(mean=0.64, cycle=2)  # while no controller runs
    run(1, tick(3, 0.65))
    record = read_journal(tmp_path, "record")
    assert record["cycle"].tolist() == [41, 42, 43, 45] and record["mean"].tolist() == sent_means


@slow
def test_certificates_and_passwords(tank, tmp_path, caplog):
    from asyncua.crypto.cert_gen import setup_self_signed_certificate
    from cryptography.x509.oid import ExtendedKeyUsageOID

    files = {
        side: (tmp_path / f"{side}.der", tmp_path / f"{side}.pem") for side in ("server", "client")
    }
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    for side, (certificate, key) in files.items():
        asyncio.run(
            setup_self_signed_certificate(key, certificate, f"urn:{side}", "localhost", uses, {})
        )
    secure = Server(*files["server"])
    security = dict(zip(("certificate", "private_key"), files["client"], strict=True))
    security |= {"server_certificate": files["server"][0], "user": "operator"}
    caplog.set_level(logging.DEBUG)
    try:
        with pytest.raises(rc.DataError, match="refuses the connection") as refusal:
            connect(tank, secure.url, password="s3cret-typo", **security)
        with connect(tank, secure.url, password="s3cret-word", **security) as plant:
            secure.set(mean=0.6, end=0.6, cycle=1)
            rc.run_live(plant, controller_of(tank), tmp_path / "live", cycles=1)
            with pytest.raises(rc.ModelError, match="never stored"):
                pickle.dumps(plant._options)
    finally:
        secure.kill()
    stored = "".join(path.read_text() for path in (tmp_path / "live").iterdir())
    assert "0.6" in stored and "s3cret" not in f"{stored}{caplog.text}{refusal.value}{vars(plant)}"


@slow
def test_the_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = runpy.run_path(str(ROOT / "examples/opcua_smb.py"))["record"]
    assert record[["extract_purity", "raffinate_purity"]].iloc[-1].tolist() == pytest.approx(
        [0.85] * 2, abs=0.01
    )
