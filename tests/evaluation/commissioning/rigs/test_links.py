"""record, design and run through each link, also when it fails."""

import asyncio
import re
import shutil
import signal
import struct
from pathlib import Path

import numpy as np
import pytest

from ddpc_gym import InputError
from evaluation.commissioning.rigs.rig import Rig
from evaluation.commissioning.rigs.rig_file import read_rig
from tests.support import live_rigs
from tests.support.helpers import ROOT, build_sketch, wait_until
from tests.support.live_rigs import HIGH, LOW, SAFE, Heater, rows_of, started, write_rig

SIMULATED = "sample_time = 0.05\nsimulated = true"
PASSWORD = "correct horse"


def goes_on(heater, samples):
    count = len(heater.beats)
    wait_until(lambda: len(heater.beats) >= count + samples)


def assert_has_every_row(path, inputs):
    """The input of the sample that was under way may lack its row."""
    rows = rows_of(path)
    assert rows[:, 0] == pytest.approx(0.05 * np.arange(len(rows)))
    assert len(rows) >= len(inputs) - 1
    known = rows[np.isfinite(rows[:, 1]), 1]
    assert np.abs(known[:, None] - inputs).min(axis=1).max() < 1e-6
    return rows


@pytest.mark.parametrize("link", [live_rigs.modbus, live_rigs.opcua, live_rigs.serial])
def test_from_unknown_to_controlled_and_through_faults(link, cli, no_boot):
    heater = Heater()
    with link(heater, SIMULATED) as wire:
        assert cli("record rig.toml --yes --out log.csv")[0] == 0
        rows = rows_of("log.csv")
        assert rows[:, 1] == pytest.approx(heater.inputs[:-1]) and heater.inputs[-1] == SAFE
        assert 33.5 < rows[:, 2].min() < 39 and 61 < rows[:, 2].max() < 66.5
        assert cli("design log.csv --quiet --out c.npz")[0] == 0
        assert cli("run rig.toml c.npz --set-point 60 --duration 5 --yes")[0] == 0
        assert heater.y == pytest.approx(60, abs=0.3)

        # In real time: a delay, a cut that heals, a new set-point, and then a kill.
        heater.inputs.clear()
        with started("run rig.toml c.npz --set-point 60 --real-time --yes --out a.csv") as process:
            try:
                goes_on(heater, 5)
                wire.delay = 0.1
                goes_on(heater, 1)
                wire.delay, wire.is_cut = 0.0, True
                count = len(rows_of("a.csv"))
                wait_until(lambda: len(rows_of("a.csv")) > count + 3)
                wire.is_cut = False
                print("temp = 45", file=process.stdin, flush=True)
                wait_until(lambda: abs(heater.y - 45) < 1 or process.poll() is not None)
                assert process.poll() is None, process.stderr.read()
            finally:
                process.kill()
        rows = assert_has_every_row("a.csv", heater.inputs)
        assert np.isnan(rows[:, 2]).sum() >= 3 and rows[-1, 3] == 45
        assert min(heater.inputs) >= LOW and max(heater.inputs) <= HIGH

        # A cut that lasts.
        heater.on_beat = lambda: setattr(wire, "is_cut", True)
        Path("rig.toml").write_text(
            "dead_after = 0\nsafe_timeout = 0.5\n" + Path("rig.toml").read_text()
        )
        status, _, error = cli("run rig.toml c.npz --real-time --yes --out b.csv")
        assert status == 4 and "link is dead" in error and "COULD NOT BE WRITTEN" in error
        assert len(rows_of("b.csv")) >= 5 and "Traceback" not in error


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_in_a_test_loses_no_row(name):
    heater, number = Heater(), getattr(signal, name)
    with (
        live_rigs.serial(heater, "sample_time = 0.05"),
        started("record rig.toml --yes") as process,
    ):
        try:
            goes_on(heater, 25)
        finally:
            process.send_signal(number)
        said, error = process.communicate(timeout=30)
    if name == "SIGKILL":
        assert_has_every_row("results/log.csv", heater.inputs)
    else:
        assert process.returncode == 128 + number and "Stopped by" in error
        assert heater.inputs[-1] == SAFE and "The safe input was written" in said
        assert len(assert_has_every_row("results/log.csv", heater.inputs)) >= 25


def opened():
    return Rig(*read_rig("rig.toml"), on_row=lambda row: None)


@pytest.mark.parametrize("order", ["big", "little"])
@pytest.mark.parametrize(
    ("kind", "code"),
    [*zip(["int16", "uint16", "int32", "uint32", "float32", "float64"], "hHiIfd", strict=True)],
)
def test_modbus_words_are_those_of_the_standard(kind, code, order):
    def words(value):
        packed = struct.pack(f">{code}", value)
        return list(struct.unpack(f">{len(packed) // 2}H", packed))[:: 1 if order == "big" else -1]

    scale, written = (1 if kind.startswith("u") else -1) / (256 if "16" in kind else 2**16), []

    async def action(function, first, address, count, registers, values):
        written.extend([values] if values else [])

    values = [*words(round(50 / scale)), 0, 0, 0][:4] + words(round(41.5 / scale))
    with live_rigs.modbus_server(action, values) as wire:
        both = f'type = "{kind}"\nscale = {scale}\nregister = '
        link = live_rigs.modbus_link(wire, f'word_order = "{order}"')
        write_rig(link, f"{both}0", f"{both}4", SIMULATED)
        with opened() as rig:
            assert (rig.u[0], rig.sample(np.array([77.25]))[0]) == (50, 41.5)
    assert written == [words(round(77.25 / scale)), words(round(SAFE / scale))]


def test_modbus_exceptions_are_named():
    with live_rigs.modbus_server(values=[500] * 4) as wire:
        drive = 'register = 0\ntype = "int16"\nscale = 0.1'
        write_rig(live_rigs.modbus_link(wire), drive, 'register = 40001\ntype = "int16"', SIMULATED)
        with pytest.raises(InputError, match="register 40001: illegal data address"), opened():
            pass


def make_certificate(name):
    from asyncua.crypto.cert_gen import setup_self_signed_certificate
    from cryptography.x509.oid import ExtendedKeyUsageOID as Use

    files, uses = (Path(f"{name}.pem"), Path(f"{name}.der")), [Use.CLIENT_AUTH, Use.SERVER_AUTH]
    asyncio.run(setup_self_signed_certificate(*files, f"urn:{name}", "localhost", uses, {}))


def test_opc_ua_with_signing_encryption_and_a_password(cli, monkeypatch):
    from asyncua import ua
    from asyncua.crypto.permission_rules import User, UserRole

    class Users:
        def get_user(self, iserver, username=None, password=None, certificate=None):
            return User(UserRole.User) if (username, password) == ("operator", PASSWORD) else None

    async def secure(server):
        await server.set_application_uri("urn:server")
        await server.load_certificate("server.der")
        await server.load_private_key("server.pem")
        server.iserver.set_user_manager(Users())
        policies = [p for p in ua.SecurityPolicyType if re.match("Aes|Basic256Sha256", p.name)]
        server.set_security_policy(policies)

    def use(mode, policy="Basic256Sha256", server="server", **changes):
        files = (
            f'certificate = "pc.der"\nprivate_key = "pc.pem"\nserver_certificate = "{server}.der"'
        )
        login = 'user = "operator"\npassword_env = "RIG_PASSWORD"'
        security = f'security = "{mode}"\npolicy = "{policy}"\n{files}\n{login}'
        live_rigs.write_opc_rig(wire, SIMULATED, security, **changes)

    def refusal():
        status, said, error = cli("record rig.toml --yes")
        assert status >= 2 and "horse" not in said + error
        return error

    for name in ("server", "pc"):
        make_certificate(name)
    monkeypatch.setenv("RIG_PASSWORD", PASSWORD)
    heater = Heater()
    with live_rigs.opc_server(heater, secure) as wire:
        for mode, policy in (
            ("sign", "Basic256Sha256"),
            ("encrypt", "Basic256Sha256"),
            ("encrypt", "Aes128Sha256RsaOaep"),
            ("encrypt", "Aes256Sha256RsaPss"),
        ):
            use(mode, policy)
            wire.traffic.clear()
            with opened() as rig:
                assert rig.sample(np.array([33.0]))[0] == pytest.approx(heater.y, abs=0.3)
            assert heater.inputs[-2:] == [33, SAFE] and PASSWORD.encode() not in wire.traffic
            assert (b"Drive" in wire.traffic) == (mode == "sign")
        with opened() as rig:
            heater.status = "UncertainLastUsableValue"
            assert np.isnan(rig.sample(rig.u)[0]) and rig.lost == 1
        assert "UncertainLastUsableValue" in refusal()
        heater.status = "Good"
        for drive, reason in (("Name", "holds a String"), ("None", "BadNodeIdUnknown")):
            use("encrypt", drive=drive)
            assert reason in refusal()
        use("encrypt", drive="Temp")  # it is read-only
        assert "BadUserAccessDenied" in refusal()
        heater.inputs.clear()
        use("encrypt", server="pc")
        assert "Nothing was moved" in refusal()
        use("encrypt")
        monkeypatch.setenv("RIG_PASSWORD", "wrong horse")
        assert "BadUserAccessDenied" in refusal() and not heater.inputs
    assert not any(b"horse" in path.read_bytes() for path in Path().rglob("*.*"))


def test_the_model_of_the_tclab_kit(cli, monkeypatch):
    import random

    import tclab

    shutil.copytree(ROOT / "examples", "examples")
    random.seed(0)
    assert cli("record examples/tclab_model.toml --yes")[0] == 0
    assert cli("design results/log.csv --quiet")[0] == 0
    run = "results/controller.npz --set-point 48,38 --yes --duration"
    assert cli(f"run examples/tclab_model.toml {run} 2000")[0] == 0
    assert rows_of("results/run.csv")[-100:, 3:5].mean(axis=0) == pytest.approx([48, 38], abs=0.3)

    # The kit's own file, with the model in place of the hardware.
    monkeypatch.setattr(tclab, "TCLab", tclab.TCLabModel)
    kit = Path("examples/tclab_kit.toml")
    kit.write_text("simulated = true\n" + kit.read_text())
    status, said, _ = cli(f"run {kit} {run} 50")
    assert status == 0 and "disconnected" in said and rows_of("results/run-2.csv")[-1, 1] > 50


def test_the_sketch_builds_for_an_uno():
    done = build_sketch(ROOT / "examples/serial_rig/serial_rig.ino", "uno")
    assert done.returncode == 0 and list(Path("build").glob("*.hex")), done.stderr
