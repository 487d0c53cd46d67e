"""Who may ask, from where, and for which files."""

import http.client
import socket
import ssl
import subprocess
import sys

import pytest

from recorder.config.load import load
from recorder.core.errors import RecorderError, UsageError
from recorder.sources import source_types
from recorder.web.output import WebOutput
from tests import needs, site
from tests.comtrade.command import run
from tests.web import served
from tests.web.served import TOKEN

READS = ("/api/status", "/api/live", "/api/records", "/api/record/download", "/metrics")


def web_settings(folder, web):
    return load(served.configure(folder, web), source_types()).web


def make_certificate(folder):
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=recorder"
    files = "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    command = [needs.program("openssl"), *request.split(), *files.split()]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("web", "url"),
    [
        ({}, "http://127.0.0.1:8061/"),
        ({"listen": 9000}, "http://127.0.0.1:9000/"),
        ({"Listen": " LocalHost:9000 "}, "http://127.0.0.1:9000/"),
        ({"listen": "[::1]:9000"}, "http://[::1]:9000/"),
        ({"listen": "::1"}, "http://[::1]:8061/"),
        ({"listen": "0.0.0.0", "token": TOKEN}, "http://0.0.0.0:8061/"),
    ],
)
def test_address_is_loopback_unless_another_is_named(tmp_path, web, url):
    assert web_settings(tmp_path, web).url == url


@pytest.mark.parametrize(
    ("web", "complaint"),
    [
        ({"listen": "0.0.0.0:8061"}, "needs a `token`"),
        ({"listen": "[::]:8061"}, "needs a `token`"),
        ({"listen": "192.0.2.1:8061"}, "needs a `token`"),
        ({"listen": "recorder.example:8061"}, "not an IP address"),
        ({"listen": "127.0.0.1:70000"}, "not an IP address and a port"),
        ({"listen": ["127.0.0.1"]}, "not an IP address"),
        ({"token": "hunter2"}, "16 to 512"),
        ({"key_file": "feeder.cff"}, "needs `cert_file`"),
    ],
)
def test_unsafe_or_senseless_settings_are_refused(tmp_path, web, complaint):
    with pytest.raises(UsageError, match=complaint) as refusal:
        web_settings(tmp_path, web)
    assert "hunter2" not in str(refusal.value)


def test_bad_certificate_and_missing_extra_get_the_remedy(tmp_path, monkeypatch):
    settings = web_settings(tmp_path, {"cert_file": "feeder.cff"})
    with pytest.raises(UsageError, match="PEM files"):
        WebOutput.check(settings)
    monkeypatch.setitem(sys.modules, "uplot", None)
    with pytest.raises(RecorderError, match=r'pip install "comtrade-recorder\[web\]"'):
        WebOutput.check(settings)


def test_check_loads_the_certificate_but_leaves_the_port_to_a_running_recorder(tmp_path):
    make_certificate(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        web = {"listen": taken.getsockname()[1], "cert_file": "cert.pem", "key_file": "key.pem"}
        status, out, err = run("check", served.configure(tmp_path, web))
    assert (status, err) == (0, "")
    assert "site.yaml: OK" in out


@pytest.mark.parametrize(
    "web",
    [
        {"cert_file": "feeder.cff"},
        {"cert_file": "cert.pem"},
        {"cert_file": "cert.pem", "key_file": "other/key.pem"},
    ],
    ids=["not PEM", "no key", "the key of another"],
)
def test_check_refuses_a_certificate_that_could_not_be_served(tmp_path, web):
    (tmp_path / "other").mkdir()
    make_certificate(tmp_path)
    make_certificate(tmp_path / "other")
    status, out, err = run("check", served.configure(tmp_path, web))
    assert (status, out) == (2, "")
    assert "PEM files that belong together" in err


@pytest.mark.parametrize("package", ["aiohttp", "prometheus_client", "uplot"])
def test_check_asks_for_the_extra_only_where_the_page_is_on(tmp_path, monkeypatch, package):
    monkeypatch.setitem(sys.modules, package, None)
    status, out, err = run("check", served.configure(tmp_path, {}))
    assert (status, out) == (1, "")
    assert 'pip install "comtrade-recorder[web]"' in err
    assert run("check", site.write_config(tmp_path))[0] == 0


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
        {"Host": "127.0.0.1.rebound.example"},
    ],
    ids=str,
)
def test_other_sites_can_neither_trigger_nor_read(station, headers):
    assert station.ask("/api/trigger", "POST", headers).status == 403
    assert {station.ask(path, headers=headers).status for path in READS} == {403}


def test_no_link_triggers_and_no_site_may_frame_the_page(station):
    assert station.ask("/api/trigger").status == 405
    page = station.ask("/", headers={"Sec-Fetch-Site": "cross-site"})
    assert page.status == 200
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]


def test_only_what_the_catalogue_lists_inside_the_folder_is_served(station):
    outside, root = station.folder / "feeder.cff", station.folder / "records"
    (root / "copy.cff").write_bytes(outside.read_bytes())
    replaced = station.record()["file"]
    (root / replaced).unlink()
    (root / replaced).symlink_to(outside)
    names = ["../feeder.cff", outside, "events/../../feeder.cff", "catalogue.db", "copy.cff", "\0"]
    for name in [*names, "", replaced]:
        for path in ("", "/download", "/traces", "/values"):
            assert station.ask(f"/api/record{path}", file=name).status == 404, (path, name)
    for path in ("/static/../server.py", "/static/..%2Fserver.py", "/static/__init__.py"):
        assert station.ask(path).status == 404


def test_token_is_needed_for_all_but_the_bare_page_and_health_over_tls(tmp_path, start):
    make_certificate(tmp_path)
    (tmp_path / "token.txt").write_text(f"\ufeff{TOKEN} \r\n \r\n", "utf-8")
    web = {"token": {"file": "token.txt"}, "cert_file": "cert.pem", "key_file": "key.pem"}
    daemon = served.recorder(start, tmp_path, web)
    trust = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    connection = http.client.HTTPSConnection("127.0.0.1", daemon.port, context=trust, timeout=60)

    def status(path, authorization="", method="GET"):
        headers = {"Authorization": authorization, "Host": "recorder.example"}
        connection.request(method, path, headers=headers)
        with connection.getresponse() as response:
            response.read()
            return response.status

    for wrong in ("", "Bearer", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", "Bearer \xe9"):
        assert {status(path, wrong) for path in (*READS, f"/api?token={TOKEN}")} == {401}
        assert status("/api/trigger", wrong, "POST") == 401
    assert status("/api/status", f"Bearer {TOKEN}") == status("/") == status("/healthz") == 200
    connection.close()
    with pytest.raises((OSError, http.client.HTTPException)):
        daemon.ask("/api/status", headers={})
    daemon.end()
    assert TOKEN not in "".join(daemon.process.lines)
