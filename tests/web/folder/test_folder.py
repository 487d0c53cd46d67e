"""`recorder view FOLDER`."""

import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from recorder import comtrade
from tests.services import Process, wait_for
from tests.web import served
from tests.web.served import MARKUP

SECOND, HOUR = 10**9, 3600 * 10**9


def write(path, station, later_ns=0, fault_amps=2000, time_code="0"):
    record = served.feeder(1, fault_amps)
    times = {key: getattr(record.config, key) + later_ns for key in ("start_ns", "trigger_ns")}
    config = replace(record.config, station=station, time_code=time_code, **times)
    path.parent.mkdir(parents=True, exist_ok=True)
    comtrade.write(replace(record, config=config), path)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Two ends of one fault, stamped in different zones; a quiet record; and files to refuse."""
    top = tmp_path_factory.mktemp("fleet")
    root = top / "uploads"
    write(root / "north/a&b #1.cff", "North")
    write(root / "south/b.cfg", MARKUP, HOUR + SECOND // 50, time_code="+1")
    write(root / "north/quiet.cff", "North", 48 * HOUR, None)
    write(top / "private.cfg", "Private")
    write(top / "private.cff", "Private")
    (root / "link.cff").symlink_to(top / "private.cff")
    (root / "half.cfg").write_bytes((top / "private.cfg").read_bytes())
    (root / "half.dat").symlink_to(top / "private.dat")
    (root / "empty.cff").touch()
    line = ("--length", "100km", "--z1", "20+20j", "--z0", "20+20j")
    running = served.viewer(lambda *arguments: Process(arguments), root, *line)
    wait_for(lambda: not any(map(running.get("/api/folder").get, ("searching", "unanalysed"))))
    yield running
    running.end()


def files(fleet, **query):
    return [
        [each["file"] for each in event] for event in fleet.get("/api/folder", **query)["events"]
    ]


def test_records_are_grouped_by_event_and_filtered(fleet):
    fault, quiet = ["north/a&b #1.cff", "south/b.cfg"], ["north/quiet.cff"]
    assert files(fleet, to="2023-12-01") == [quiet, fault]
    assert files(fleet, station=MARKUP) == files(fleet, type="A-G") == [fault]
    assert files(fleet, **{"from": "2023-11-15", "to": "2023-11-16"}) == [quiet]
    assert fleet.ask("/api/folder", to="soon").status == 400


def test_nothing_outside_the_folder_is_served(fleet):
    problems = {each["file"]: each["problem"] for each in fleet.get("/api/folder")["problems"]}
    assert problems.keys() == {"empty.cff", "half.cfg", "link.cff"}
    assert "out of the folder" in problems["half.cfg"]
    for name in ("link.cff", "half.cfg", "../private.cff", str(fleet.folder / "private.cff")):
        for path in ("/api/record", "/api/record/download"):
            assert fleet.ask(path, file=name).status in (404, 422)


def test_list_follows_the_folder_and_opens_an_event(fleet, visit):
    page = visit(fleet.url)
    expect(page.locator("main")).to_contain_text("3 files cannot be read")
    write(fleet.folder / "uploads/new.cff", "East", 9000 * HOUR, None)
    expect(page.locator(".records")).to_contain_text("East REC1No fault")
    page.get_by_label("Type").select_option("A-G")
    expect(page.locator(".records tbody tr")).to_have_text(
        [re.compile(r"A-G2\.00 kA.*\d km ± \d")] * 2
    )
    assert page.locator("main img").count() == 0
    page.get_by_role("link", name="Open together").click()
    expect(page.get_by_label("Plots")).to_contain_text("North")
    page.go_back()
    expect(page.get_by_label("Type")).to_have_value("A-G")


def test_record_that_is_replaced_is_opened_anew(tmp_path, start):
    write(tmp_path / "a.cff", "Old")
    write(tmp_path / "b.cff", "Other")
    running = served.viewer(start, tmp_path)

    def stations_once_listed(station):
        wait_for(lambda: {station, "Other"} <= {*running.get("/api/folder")["stations"]})
        merged = running.get("/api/record?file=a.cff&file=b.cff")
        return running.get("/api/record", file="a.cff")["station"], merged["parts"][0]["station"]

    assert stations_once_listed("Old") == ("Old", "Old")
    write(tmp_path / "a.cff", "Newer")
    assert stations_once_listed("Newer") == ("Newer", "Newer")
