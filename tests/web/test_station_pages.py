"""The pages about a running recorder, in headless Chromium. They share one that has faults."""

import re
import shutil
from datetime import datetime, timedelta
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from recorder import comtrade
from tests.services import Process, wait_for
from tests.web import served

SOURCES = {
    "bay": {"type": "replay", "file": "faults.cff", "loop": True},
    "once": {"type": "replay", "file": "feeder.cff"},
    "line": {"type": "phasors", "of": "bay"},
}
TRIGGERS = {
    "overcurrent": {"channels": "bay.IA", "above": "1.5 kA"},
    "lost": {"channels": "once.IA", "above": "1.5 kA"},
    "both": {"all": ["overcurrent", "lost"]},
    "daily": {"every": "24 h"},
    "slow": {"channels": "line.Frequency", "below": "40 Hz"},
}


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """A fault of 2 kA for 100 ms every two seconds, and a source that stops after one."""
    folder = tmp_path_factory.mktemp("busy")
    comtrade.write(served.feeder(2, fault_amps=2000), folder / "faults.cff")
    archive = {"sources": ["bay"], "every": "2 s"}
    running = served.recorder(
        lambda *arguments, **options: Process(arguments, **options),
        folder,
        sources=SOURCES,
        triggers=TRIGGERS,
        archive=archive,
    )
    yield running
    running.end()


def row(page, trigger):
    return page.locator(".triggers tr").filter(
        has=page.locator(f"td:first-child:has-text('{trigger}')")
    )


def test_live_shows_each_trigger_as_what_it_is_and_keeps_its_last_pickup(busy, visit):
    page = visit(busy.url)
    expect(row(page, "overcurrent")).to_contain_text("Just picked up")
    expect(row(page, "daily")).to_contain_text("every 24 hArmed")
    expect(row(page, "lost")).to_contain_text("once.IA–above 1500 ABlind")
    expect(row(page, "both")).to_contain_text("when all are trueAn input is blind")
    expect(row(page, "both").locator(".meter")).to_have_count(0)
    # The bar starts at 50 Hz, so it is empty. From 0 Hz it would be over half full.
    expect(row(page, "slow").locator(".meter div")).to_have_attribute(
        "style", re.compile(r": [0-9](\.\d)?%")
    )
    expect(page.get_by_label("Signals")).to_contain_text("phase rotation A-B-C")
    page.get_by_role("button", name="Trigger now").dblclick()
    expect(page.get_by_role("status")).to_contain_text("Triggered at")
    row(page, "overcurrent").get_by_role("link").click()
    expect(page.locator("main")).to_contain_text("A-G")


def test_values_are_marked_old_while_requests_go_unanswered(busy, visit):
    page = visit(busy.url)
    expect(page.get_by_label("Sources")).to_contain_text("Receiving")
    held = []
    page.route("**/api/**", lambda route: held.append(route))
    expect(page.get_by_role("alert")).to_contain_text(
        "Waiting for the recorder. The values shown are old"
    )
    page.unroute_all()
    expect(page.get_by_role("alert")).not_to_contain_text("are old")


def test_records_outlast_an_outage_and_back_returns_to_the_same_place(busy, visit, errors):
    wait_for(lambda: len(busy.ask("/api/records").json.get("records", ())) > 6)
    page = visit(busy.url, viewport={"width": 360, "height": 300})
    expect(page.get_by_label("Sources")).to_contain_text("Receiving")
    page.route("**/api/**", lambda route: route.abort())
    page.get_by_role("link", name="Records").click()
    expect(page.get_by_role("alert")).to_contain_text("cannot be reached")
    page.unroute_all()
    expect(page.locator(".records")).to_contain_text(
        re.compile(r"A-G2\.00 kA, \d+ ms ?bayovercurrent")
    )
    errors[:] = [each for each in errors if "net::ERR_" not in str(each)]
    link = page.locator(".records a.row").last
    link.evaluate("link => link.scrollIntoView({block: 'center'})")
    address, top = link.get_attribute("href"), link.bounding_box()["y"]
    assert page.locator("header").bounding_box()["y"] == 0
    link.press("Enter")
    expect(page.locator(".records")).to_have_count(0)
    page.go_back()
    expect(page.locator(":focus")).to_have_attribute("href", address)
    assert page.locator(":focus").bounding_box()["y"] == pytest.approx(top, abs=2)


def test_sequence_of_events_is_filtered_and_leads_to_the_record(busy, visit):
    page = visit(f"{busy.url}#/sequence?kind=status")
    expect(page.locator(".sequence")).to_contain_text(f"bay{served.MARKUP}On")
    expect(page.locator(".sequence")).not_to_contain_text("Pickup")
    page.get_by_label("Kind").select_option("")
    page.get_by_role("searchbox").fill("OVERcur")
    page.keyboard.press("Enter")
    expect(page.locator(".sequence")).not_to_contain_text(served.MARKUP)
    expect(page.locator(".sequence")).to_contain_text("overcurrent bay.IAPickup")
    assert page.url.endswith("#/sequence?channels=OVERcur")
    page.locator(".sequence tr", has_text="Pickup").last.get_by_role("link").click()
    expect(page.locator(".records")).to_contain_text("A-G")
    page.get_by_role("link", name="Open together").click()
    expect(page.get_by_label("Plots")).to_contain_text("line:IA")


def test_trend_keeps_the_fault_and_exports_the_span_on_screen(busy, visit):
    archived = wait_for(
        lambda: busy.ask("/api/records", kind="archive").json.get("records", [])[1:]
    )
    start = datetime.fromisoformat(archived[0]["start"])
    span = {"from": start - timedelta(hours=1), "to": start + timedelta(seconds=4)}
    page = visit(f"{busy.url}#/trend?{urlencode({k: t.isoformat() for k, t in span.items()})}")
    expect(page.locator(".readout")).to_contain_text(re.compile(r"IB(0\.100){2}|IB100100"))
    expect(page.locator(".readout")).to_contain_text(re.compile(r"IA[\d.]+2\.?0\d\d"))
    page.get_by_text("Channels", exact=True).click()
    page.get_by_label("VA", exact=True).check()
    expect(page.locator("main h3")).to_have_text([re.compile("Current"), re.compile("Voltage")])
    page.get_by_label("From").fill(f"{start + timedelta(seconds=3):%FT%T}".removesuffix(":00"))
    expect(page.get_by_label("Trend")).to_have_attribute("aria-busy", "false")
    page.reload()
    expect(page.locator("main h3")).to_have_count(2)
    with page.expect_download() as download:
        page.get_by_label("Export CFF").click()
    shutil.copy(download.value.path(), saved := busy.folder / "saved.cff")
    record = comtrade.read(saved)
    assert [c.name for c in record.config.analog] == ["IA", "IB", "IC", "VA"]
    assert len(record) == served.RATE
    assert busy.ask("/api/archive/trend", last=40 * 86400).status == 400
    assert busy.ask("/api/archive/export", headers={"Origin": "http://other"}).status == 403
