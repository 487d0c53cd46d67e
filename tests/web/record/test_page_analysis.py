"""Explaining a trip in headless Chromium: two ends of a line, one of which has 200 channels."""

import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from recorder import comtrade
from recorder.comtrade import AnalogChannel, StatusChannel
from tests.analysis.long_line import System
from tests.analysis.network import channels, record
from tests.services import Process
from tests.web import served
from tests.web.served import MARKUP
from tests.web.test_page import PHONE, button, drawn, fits

LONG = f"Transformer 2 tertiary winding hot-spot temperature {MARKUP}"


@pytest.fixture(scope="module")
def ends(tmp_path_factory):
    """An A-G fault at 60 of 200 km from 0.1 s, with the trigger at 0.11 s and a trip at 0.125."""
    folder, system = tmp_path_factory.mktemp("ends"), System()
    values = system.samples(0)
    t = np.arange(len(values)) / 4000
    spare = [AnalogChannel(f"spare {n}", "°C") for n in range(193)] + [AnalogChannel(LONG, "°C")]
    near = record(
        np.hstack([values, np.ones((len(t), len(spare)))]),
        analog=(*channels(), *spare),
        status={"ours": t >= 0.11, "TRIP": t >= 0.125},
        trigger_s=0.11,
    )
    status = (StatusChannel("ours", circuit="trigger"), near.config.status[1])
    comtrade.write(replace(near, config=replace(near.config, status=status)), folder / "a.cff")
    far = system.record(1, ahead=7.0, seed=1)
    comtrade.write(replace(far, config=replace(far.config, station=MARKUP)), folder / "b.cff")
    running = served.viewer(lambda *words: Process(words), folder / "a.cff", folder / "b.cff")
    yield running
    running.end()


def test_cursor_time_line_and_a_failed_request(ends, visit, errors):
    page = visit(f"{ends.url}#/record?file=a.cff")
    drawn(page)
    lasted = re.search(
        r"Duration\s+([\d.]+) ms", page.get_by_label("Summary", exact=True).inner_text()
    )
    apart = page.get_by_label("From T1 to T2").locator("strong").inner_text()
    assert float(apart.split()[0]) == pytest.approx(float(lasted[1]), abs=0.051)
    expect(page.locator(".title")).to_contain_text("rotation A-B-C")
    expect(page.locator(".bars .readout bdi")).to_have_text(["TRIP", "ours"])

    page.get_by_label("Time line").get_by_role("row", name="Trip TRIP").get_by_role(
        "button"
    ).click()
    expect(page.get_by_label("Time of cursor T1")).to_have_value("15")
    amps = abs(System().phasors(True)[0, 0])
    row = page.get_by_label("Values and sequence").get_by_role("row", name=re.compile("^IA"))
    expect(row.get_by_role("cell").nth(1)).to_have_text(re.compile(rf"^{amps // 100 / 10}\d\d$"))
    expect(page.get_by_label("Harmonic spectrum").locator("rect")).to_have_count(26)
    expect(page.get_by_label("Impedance", exact=True)).to_contain_text("T1: ")

    for _ in range(3):
        button(page, "Zoom in").click()
    far = page.get_by_label("Time of cursor T2").input_value()
    assert drawn(page)[1] < float(far)
    button(page, "Cursor T2").click()
    assert np.mean(drawn(page)) == pytest.approx(float(far), abs=0.1)
    expect(page.get_by_label("Time of cursor T2")).to_have_value(far)

    page.route("**/api/record/*", lambda route: route.abort())
    page.keyboard.press("ArrowLeft")
    expect(page.locator(".toolbar")).to_contain_text("The cursor has no values.")
    expect(page.locator(".readout tbody tr").first).to_have_text(re.compile(r"\d––$"))
    expect(page.get_by_label("Values and sequence").get_by_role("row")).to_have_count(0)
    page.unroute("**/api/record/*")
    button(page, "Try again").click()
    expect(page.locator(".readout").first).not_to_contain_text("–")
    expect(page.locator("main .problem")).to_have_count(0)
    errors[:] = [each for each in errors if "net::ERR_FAILED" not in str(each)]


def test_both_ends_are_overlaid_located_linked_and_reported_on_a_phone(ends, visit):
    page = visit(f"{ends.url}#/record?file=a.cff&file=b.cff", **PHONE)
    expect(page.locator("main")).to_contain_text("the fault begins 7 s later at B")
    for label, typed in (("Length", "200 km"), ("Z1", "6+66j"), ("Z0", "50+210j")):
        page.get_by_label(label).fill(typed)
    button(page, "Use this line").tap()
    expect(page.get_by_label("Distance")).to_contain_text(re.compile(r"A and B(59|60)\.\d km"))
    expect(page.get_by_label("Impedance of the A-G loop")).to_contain_text("Far end")

    page.get_by_role("button", name="Channels").tap()
    page.get_by_label("Search channels").fill("HOT tertiary")
    expect(page.locator(".channel:visible")).to_have_count(1)
    page.get_by_role("checkbox", name="hot-spot").last.check()
    page.get_by_label("Plot of Yard.Transformer").select_option("0")
    button(page, "Zoom in").tap()
    view = drawn(page)
    expect(page).to_have_url(re.compile("plot=1,2,3,200&.*from="))
    page.reload()
    assert drawn(page) == view
    expect(page.locator(".readout").first).to_contain_text(LONG)
    assert page.locator("main img").count() == 0
    page.get_by_label("Harmonics").scroll_into_view_if_needed()
    expect(button(page, "Zoom in")).to_be_in_viewport()
    assert fits(page)

    with page.expect_download(timeout=90_000) as download:
        button(page, "Download PDF").tap()
    assert download.value.path().read_bytes().startswith(b"%PDF")
