import pytest
from playwright.sync_api import expect, sync_playwright

from recorder import comtrade
from tests import needs
from tests.services import Process, wait_for
from tests.web import served

_QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
_QUIET += " --disable-component-update --disable-sync"
expect.set_options(timeout=20_000)


def _start(*arguments, **options):
    return Process(arguments, **options)


@pytest.fixture(scope="session")
def station(tmp_path_factory):
    """A running recorder that the tests share, with markup for a name and one record to start."""
    folder = tmp_path_factory.mktemp("station")
    running = served.recorder(_start, folder, station=served.MARKUP, company="東京\u3000電力")
    try:
        wait_for(lambda: running.get("/api/status")["sources"]["bay"]["frames"] > served.RATE / 2)
        running.first = running.record()
        yield running
    finally:
        running.end()


@pytest.fixture(scope="session")
def fault(tmp_path_factory):
    """`recorder view` on 20 s with a fault of 2 kA, a spike on IB at 7 s and a gap from 12 s."""
    path = tmp_path_factory.mktemp("fault") / "Žďár fault.cfg"
    record = served.feeder(20, fault_amps=2000)
    record.raw[7 * served.RATE, 1] = 900_000
    record.missing[12 * served.RATE : 13 * served.RATE] = True
    comtrade.write(record, path)
    running = served.viewer(_start, path)
    yield running
    running.end()


@pytest.fixture(scope="module")
def browser():
    chromium = needs.program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=_QUIET.split())


@pytest.fixture
def errors():
    found = []
    yield found
    assert found == []


@pytest.fixture
def visit(browser, errors):
    pages = []

    def open_page(url, **device):
        pages.append(page := browser.new_page(**device))
        page.on("console", lambda m: m.type in ("error", "warning") and errors.append(m.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("dialog", lambda dialog: errors.append(dialog.message))
        page.on("request", lambda r: "//127.0.0.1:" in r.url or errors.append(r.url))
        page.goto(url)
        return page

    yield open_page
    for page in pages:
        page.close()
