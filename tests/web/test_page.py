"""The page in headless Chromium. Any console error, dialog or request to another host fails."""

import hashlib
import re
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

from tests.web import served
from tests.web.served import FORMULA, MARKUP

PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def drawn(page):
    """Wait for the plots, and return the interval that they show, in ms from the trigger."""
    expect(page.get_by_label("Plots")).to_have_attribute("aria-busy", "false")
    ends = re.findall(r"(-?[\d.]+) (m?)s", page.inner_text("#range").replace("−", "-"))
    return [float(number) * (1 if milli else 1000) for number, milli in ends]


def painted(page, plot, colour):
    """Return the first and last place, as shares of a plot's width, where a colour was drawn."""
    script = """(canvas, colour) => {
        const box = canvas.parentNode.querySelector(".u-over");
        const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        const xs = [];
        for (let n = 0; n < data.length; n += 4) {
            if (data[n + 3] > 200 && colour.every((c, k) => Math.abs(data[n + k] - c) < 9)) xs.push((n / 4) % width);
        }
        xs.sort((a, b) => a - b);
        return [xs[0], xs.at(-1)].map((x) => (x - box.offsetLeft) / box.offsetWidth);
    }"""  # noqa: E501
    return page.locator("canvas").nth(plot).evaluate(script, list(bytes.fromhex(colour)))


def point(page, share, plot=0):
    over = page.locator(".u-over").nth(plot)
    over.scroll_into_view_if_needed()
    box = over.bounding_box()
    return box["x"] + share * box["width"], box["y"] + box["height"] / 2


def drag(page, start, stop):
    page.mouse.move(*point(page, start))
    page.mouse.down()
    page.mouse.move(*point(page, stop), steps=3)
    page.mouse.up()


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth") <= PHONE["viewport"]["width"]


def test_live_view_manual_trigger_zoom_and_download(station, visit):
    page = visit(station.url)
    expect(page.get_by_label("Sources")).to_contain_text("Receiving")
    expect(page.get_by_label("Signals")).to_contain_text("IA100.0 A−30.0°")
    expect(page.get_by_label("Phasor diagram").locator("text")).to_have_count(6)
    expect(page.get_by_label("Triggers")).to_contain_text("bay.IA100.0 Aabove 1500 AArmed")
    assert painted(page, 0, "d1351b") == pytest.approx([0, 1], abs=0.03)
    expect(page.locator("header")).to_contain_text(MARKUP)
    expect(page.get_by_label("Signals")).to_contain_text(MARKUP)

    page.wait_for_timeout(1000)  # another test may just have triggered
    button(page, "Trigger now").click()
    page.get_by_role("link", name="Open the record").click()
    assert drawn(page) == [-200, 200]
    drag(page, 0.5, 0.75)
    assert drawn(page) == pytest.approx([0, 100], abs=2)

    saved = {}
    for name in ("CFF", "CFG + DAT", "CSV"):
        with page.expect_download() as download:
            button(page, f"Download {name}").click()
        saved[download.value.suggested_filename[-3:]] = download.value.path()
    message = station.get("/api/records", limit=1)["records"][0]
    assert hashlib.sha256(saved["cff"].read_bytes()).hexdigest() == message["sha256"]
    assert {"cfg", "dat"} <= {name[-3:] for name in zipfile.ZipFile(saved["zip"]).namelist()}
    heading, *rows = saved["csv"].read_text().splitlines()
    assert heading.startswith("time from trigger (s),IA primary (A),")
    seconds = [float(row.split(",")[0]) for row in rows]
    assert [seconds[0], seconds[-1], len(rows) / 4000] == pytest.approx([0, 0.1, 0.1], abs=0.004)


def test_list_is_filtered_and_every_view_fits_a_phone(station, visit):
    page = visit(station.url, **PHONE)
    expect(page.get_by_label("Triggers")).to_contain_text("Armed")
    assert fits(page)
    page.get_by_role("link", name="Records").tap()
    page.locator("select").last.select_option("overcurrent")
    expect(page.locator("main")).to_contain_text("Nothing matches")
    page.locator("select").last.select_option("manual")
    page.locator(".records a.row").last.wait_for()
    assert fits(page)
    page.locator(".records a.row").last.tap()
    assert drawn(page) == [-200, 200]
    page.touchscreen.tap(*point(page, 0.4))
    assert float(page.get_by_label("Time of cursor T1").input_value()) == pytest.approx(-40, abs=3)
    touch = page.context.new_cdp_session(page)
    for kind, *shares in (("Start", 0.55), ("Move", 0.7), ("Move", 0.9), ("End",)):
        points = [dict(zip("xy", point(page, share), strict=True)) for share in shares]
        touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
    expect(page.locator("#range")).not_to_contain_text("200 ms")
    assert drawn(page) == pytest.approx([20, 160], abs=4)
    assert fits(page)


def test_zoom_is_linked_and_the_cursors_read_values_and_differences(fault, visit):
    page = visit(fault.url)
    expect(page.get_by_label("Summary", exact=True)).to_contain_text(re.compile(r"A-G.*2\.00 kA"))
    expect(page.locator("main")).to_contain_text(FORMULA)
    assert page.locator("main img, main b").count() == 0
    drawn(page)
    drag(page, 0.1, 0.8)
    start, stop = drawn(page)
    assert painted(page, 3, "a9c9dc") == pytest.approx(
        [(ms - start) / (stop - start) for ms in (0, 100)], abs=0.01
    )
    for name, ms in (("T1", "-15"), ("T2", "45")):
        page.get_by_label(f"Time of cursor {name}").fill(ms)
        page.keyboard.press("Enter")
    expect(page.get_by_label("From T1 to T2")).to_have_text("T2 − T1 60.000 ms 3 cycles")
    currents = page.locator(".readout").first
    expect(currents).to_contain_text("IA" + "0.122" + "2.828" + "2.706")
    button(page, "RMS").click()
    expect(currents).to_contain_text("IA" + "0.100" + "2.000" + "1.900")
    drag(page, (45 - start) / (stop - start), (80 - start) / (stop - start))
    assert float(page.get_by_label("Time of cursor T2").input_value()) == pytest.approx(80, abs=1)

    button(page, "Channels").click()
    page.get_by_label("IA, IB, IC").uncheck()
    expect(page.locator("canvas")).to_have_count(3)


def test_keyboard_alone_works_the_viewer(fault, visit):
    page = visit(fault.url)
    around = drawn(page)
    for _ in range(30):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.ariaLabel") == "Plots":
            break
    page.keyboard.press("0")
    assert drawn(page) == [-500, 19_500]
    page.keyboard.press("f")
    page.keyboard.press("+")
    start, stop = drawn(page)
    assert stop - start == pytest.approx((around[1] - around[0]) / 2, abs=1)
    page.keyboard.press("Shift+ArrowRight")
    assert drawn(page)[0] == pytest.approx(start + (stop - start) / 4, abs=1)
    page.keyboard.press("2")
    field = page.get_by_label("Time of cursor T2")
    before = float(field.input_value())
    page.keyboard.press("ArrowLeft")
    expect(field).to_have_value(f"{before - 0.25:g}")


def test_sign_in_alarm_and_loss_of_the_recorder(tmp_path, start, visit, errors):
    triggers = {MARKUP: {"channels": "bay.IA", "above": 50}}
    daemon = served.recorder(start, tmp_path, {"token": served.TOKEN}, triggers=triggers)
    page = visit(daemon.url)
    for token, outcome in (("wrong", "not this recorder's"), (served.TOKEN, "True from the start")):
        page.get_by_label("Token").fill(token)
        page.keyboard.press("Enter")
        expect(page.locator("main")).to_contain_text(outcome)
    assert "401" in errors.pop()
    assert (errors, page.context.cookies()) == ([], [])
    (tmp_path / "site.yaml").write_text("station: [")
    expect(page.get_by_role("alert")).to_contain_text("the running settings stay")
    daemon.end()
    expect(page.get_by_role("alert")).to_contain_text("cannot be reached")
    page.close()
    errors[:] = [each for each in errors if "net::ERR_" not in str(each)]


def test_page_of_another_site_is_refused_in_the_browser(station, browser):
    class Site(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            form = f'<form method="post" action="{station.url}api/trigger"><button>Go</button>'
            self.wfile.write(form.encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Site) as other, browser.new_page() as page:
        threading.Thread(target=other.serve_forever, args=(0.02,), daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        read = "url => fetch(url).then(answer => answer.text(), () => 'refused')"
        assert page.evaluate(read, f"{station.url}api/status") == "refused"
        with page.expect_response("**/api/trigger") as posted:
            page.click("button")
        assert posted.value.status == 403
        other.shutdown()
