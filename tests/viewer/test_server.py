"""Whom the viewer answers. Every request goes to the test's own viewer on loopback."""

import http.client
import os
import signal
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
import xarray as xr
from click.testing import CliRunner

import ngdiag
from ngdiag._cli import main

MEMBERS = xr.DataArray(np.random.default_rng(0).random((3, 4, 5)), dims=("member", "y", "x"))
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


def get(url, headers=()):
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.hostname, parts.port, timeout=60)
    connection.request("GET", parts.path, headers=dict(headers))
    response = connection.getresponse()
    body = response.read().decode()
    connection.close()
    return response.status, body


@pytest.fixture(scope="module")
def viewer():
    with ngdiag.explore(MEMBERS) as viewer:
        yield viewer


def test_it_listens_on_loopback_only(viewer):
    listening = [c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"]
    assert [a.ip for a in listening if a.port == urlsplit(viewer.url).port] == ["127.0.0.1"]


@pytest.mark.parametrize("path", ["", "ws", "autoload.js", "metadata", "static/js/bokeh.min.js"])
@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.invalid"},
        {"Host": "localhost.other.invalid"},
        {"Host": "other.invalid", "Origin": "http://other.invalid"},
        {"Origin": "http://other.invalid"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_another_host_or_origin_is_refused(viewer, path, headers, monkeypatch):
    monkeypatch.setenv("BOKEH_ALLOW_WS_ORIGIN", "*")
    assert get(viewer.url + path, headers | (UPGRADE if path == "ws" else {}))[0] == 403


def test_its_own_origin_is_served_through_a_tunnel_too(viewer, monkeypatch):
    monkeypatch.setenv("BOKEH_RESOURCES", "cdn")
    own = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    status, page = get(viewer.url, own)
    assert status == 200
    assert "//cdn" not in page
    assert "Content-Security-Policy" in page
    assert get(viewer.url + "ws", own | UPGRADE)[0] == 101


@pytest.mark.parametrize("path", ["/", "/ws", "/wrong/"])
def test_the_address_is_a_secret(viewer, path):
    parts = urlsplit(viewer.url)
    status, page = get(f"http://{parts.netloc}{path}")
    assert status == 404
    assert parts.path.strip("/") not in page


def test_a_port_is_taken_over_from_a_viewer_but_from_nothing_else():
    first = ngdiag.explore(MEMBERS)
    port = urlsplit(first.url).port
    with ngdiag.explore(MEMBERS, port=port) as second:
        first.wait()
        first.close()
        assert (get(first.url)[0], get(second.url)[0]) == (404, 200)
    with (
        socket.create_server(("127.0.0.1", port)),
        pytest.raises(ngdiag.NgdiagError, match=f"cannot listen on port {port}"),
    ):
        ngdiag.explore(MEMBERS, port=port)


@pytest.mark.parametrize(
    ("ensemble", "options", "words"),
    [
        ("files.nc", {}, "open_ensemble"),
        (MEMBERS[0], {}, "no member dimension"),
        (MEMBERS[:, :0], {}, "holds no values"),
        (MEMBERS, {"port": 70000}, "at most 65,535"),
    ],
)
def test_bad_input_is_refused(ensemble, options, words):
    with pytest.raises(ngdiag.NgdiagError, match=words):
        ngdiag.explore(ensemble, **options)


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    with pytest.raises(ngdiag.NgdiagError, match=r"\.\[explore\]"):
        ngdiag.explore(MEMBERS)
    assert ".[explore]" in CliRunner().invoke(main, ["explore"]).output


def test_the_command_reads_as_inspect_does():
    flags = {n: {p.name for p in main.get_command(None, n).params} for n in ("inspect", "explore")}
    assert flags["inspect"] - flags["explore"] == {"as_json"}
    assert "need FILES" in CliRunner().invoke(main, ["explore", "--level-dim", "z"]).output


@pytest.mark.skipif(os.name != "posix", reason="sends Ctrl-C as a signal")
def test_the_command_serves_files_until_it_is_interrupted(tmp_path):
    MEMBERS.rename(member="run").to_dataset(name="t").to_netcdf(tmp_path / "a.nc")
    arguments = ["explore", tmp_path / "a.nc", "--member-dim", "run", "--no-browser"]
    with subprocess.Popen(
        [sys.executable, "-m", "ngdiag", *arguments],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a job may ignore it
    ) as process:
        try:
            assert get(process.stdout.readline().strip())[0] == 200
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0
