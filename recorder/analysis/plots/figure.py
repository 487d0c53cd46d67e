"""Drawing a page with matplotlib. Nothing else in the package imports it."""

import io
import logging
import textwrap
import warnings
from collections.abc import Iterable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager, ft2font
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.textpath import text_to_path
from matplotlib.ticker import AutoLocator
from PIL import Image

from recorder.analysis.plots import decimate
from recorder.analysis.plots.colours import colours
from recorder.analysis.plots.origin import counted_from, fault_spans, trigger_s
from recorder.analysis.plots.page import Curve, Page, Panel
from recorder.analysis.report import Summary
from recorder.comtrade.cfg.stamps import iso
from recorder.comtrade.cfg.write import one_line
from recorder.comtrade.record import Record

# Inches. The width is that of A4, and the height never exceeds A4's.
_WIDTH, _TALLEST, _MARGIN, _LINE, _ROW, _PANEL, _LEGEND = 8.27, 11.69, 0.35, 0.155, 0.17, 1.6, 0.3
_KEY = 0.32  # what a legend needs beside each name
_ENVELOPE_POINTS: dict[str | None, float] = {"A": 2.0, "B": 1.3, "C": 0.6}
_DPI, _PIXELS = 150, 1100
_INK, _FAINT, _BAR, _FAULT = "#202124", "#5f6368", "#37627a", "#fbe9e4"
_FONT = "DejaVu Sans"
_MOST_LINES, _WRAP, _LONGEST_LABEL = 14, 115, 1.8
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "text.parse_math": False,  # a $ in a name is only a $
    "text.color": _INK,
    "axes.edgecolor": "#9aa0a6",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 7),
    "grid.color": "#e3e5e8",
    "grid.linewidth": 0.5,
    "path.simplify": False,
    "pdf.fonttype": 42,
}


def render(record: Record, summary: Summary, page: Page, kind: str) -> tuple[bytes, list[str]]:
    """Return the page as "png", "svg" or "pdf", and warnings for the user."""
    config = record.config
    names = [config.analog[trace.column].name for panel in page.panels for trace in panel.traces]
    names += [config.status[n].name for n in page.status]
    fonts, lacking = _fonts([config.station, config.device, summary.text(0), *names])
    picture = io.BytesIO()
    # They would report each font that has no bold face, and each glyph that goes into a PDF.
    for chatty in ("matplotlib.font_manager", "fontTools"):
        logging.getLogger(chatty).setLevel(logging.ERROR)
    with mpl.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE | {"font.family": fonts})
        _figure(record, summary, page).savefig(picture, format=kind, dpi=_DPI)
    if kind == "png":
        # A palette holds these few colours, in a third of the size.
        image = Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT)
        image.save(picture := io.BytesIO(), "png", optimize=True, dpi=(_DPI, _DPI))
    remedy = "Install one that has them, such as Noto Sans CJK, and delete matplotlib's font cache"
    return picture.getvalue(), [f"no font has {lacking[:8]}. {remedy}"] if lacking else []


def _fonts(texts: Iterable[str]) -> tuple[list[str], str]:
    """Return the families that cover these texts, and the characters that none does."""
    lacking = {ord(letter) for text in texts for letter in one_line(text)}
    families = []
    entries = sorted(font_manager.fontManager.ttflist, key=lambda e: (e.name != _FONT, e.name))
    for entry in entries:
        plain = entry.style == "normal" and entry.weight in (400, "normal")
        if lacking and plain and "last resort" not in entry.name.lower():
            try:
                covered = lacking & ft2font.FT2Font(entry.fname).get_charmap().keys()
            except (OSError, RuntimeError):
                continue
            if covered:
                families.append(entry.name)
                lacking -= covered
    return families or [_FONT], "".join(map(chr, sorted(lacking)))


def _figure(record: Record, summary: Summary, page: Page) -> Figure:
    origin, text = page.origin[0], summary.text(0)
    first, *others = (counted_from(origin, text, summary) if origin else text).splitlines()
    lines = [
        part for line in others for part in textwrap.wrap(line, _WRAP, subsequent_indent="  ")
    ][:_MOST_LINES]
    headline = textwrap.wrap(first, 88)
    head = _MARGIN + 0.5 + 0.2 * len(headline) + _LINE * len(lines)
    bars = _ROW * len(page.status) + 0.2 * bool(page.status)
    room = _TALLEST - head - bars - 0.8
    panel = min(_PANEL, room / max(len(page.panels), 1) - _LEGEND)
    height = head + len(page.panels) * (panel + _LEGEND) + bars + 0.8
    figure = Figure((_WIDTH, height))

    def write(top: float, text: str, **style: Any) -> None:
        figure.text(_MARGIN / _WIDTH, 1 - top / height, text, va="top", **style)

    config = record.config
    write(
        _MARGIN - 0.1,
        _short(f"{config.station}  {config.device}", _WIDTH - 2 * _MARGIN, 14),
        size=12,
        weight="bold",
    )
    write(_MARGIN + 0.14, _stamps(record), color=_FAINT)
    write(_MARGIN + 0.42, "\n".join(headline), size=10, weight="bold")
    for n, line in enumerate(lines):
        write(head - _LINE * (len(lines) - n) - 0.06, line)
    write(height - 0.26, _footer(record, page), color=_FAINT, size=7)

    labels = [_short(config.status[n].name, _LONGEST_LABEL) for n in page.status]
    left = max(0.95, _MARGIN + max((_inches(label, 7) for label in labels), default=0))
    stack: list[Axes] = []
    top = head
    sizes = [(_LEGEND, panel)] * len(page.panels) + [(0.2, bars - 0.2)] * bool(page.status)
    for gap, size in sizes:
        top += gap + size
        box = (left / _WIDTH, 1 - top / height, 1 - (left + _MARGIN) / _WIDTH, size / height)
        stack.append(figure.add_axes(box))
    for axes, each in zip(stack, page.panels, strict=False):
        _draw_panel(axes, record, page, each)
    if page.status:
        _draw_status(stack[-1], record, page, labels)
    _draw_time(stack, record, summary, page)
    return figure


def _draw_panel(axes: Axes, record: Record, page: Page, panel: Panel) -> None:
    times = record.times_ns[page.rows] / 1e9
    traces: list[tuple[decimate.Floats, ...]] = []
    for each in panel.traces:
        with np.errstate(over="ignore"):
            values = record.primary(each.column)[page.rows] * each.factor
        values[~(np.abs(values) < 1e100)] = np.nan
        if page.crowded:
            traces.append(decimate.envelope(times, values, min(page.crowded, _PIXELS)))
        else:
            traces.append(decimate.trace(times, values, _PIXELS))
    largest = max(np.nanmax(np.abs(lines), initial=0) for _, *lines in traces)
    prefix, divisor = "", 1.0
    if panel.unit in ("A", "V", "W", "var") and largest >= 2000:
        prefix, divisor = ("M", 1e6) if largest >= 2e6 and panel.unit != "V" else ("k", 1e3)
    names = [record.config.analog[each.column].name for each in panel.traces]
    phases = [each.phase for each in panel.traces]
    handles = []
    for (x, *lines), phase, colour in zip(traces, phases, colours(phases), strict=True):
        lines, layer = [y / divisor for y in lines], 2 if phase == "N" else 3
        # The envelopes of balanced phases coincide, so each is narrower than the one under it.
        weight = _ENVELOPE_POINTS.get(phase, 0.8) if page.crowded else 0.8
        for y in lines:
            drawn = axes.plot(x, y, color=colour, lw=weight, zorder=layer)
            # A sample between two gaps has no line to show it.
            absent = np.pad(np.isnan(y), 1, constant_values=True)
            alone = absent[:-2] & (absent[2:] | (np.roll(x, -1) == x) & (np.roll(y, -1) == y))
            axes.plot(x[alone], y[alone], ".", color=colour, ms=1.5, zorder=layer)
        if page.crowded:
            axes.fill_between(x, lines[0], lines[1], color=colour, alpha=0.07, lw=0, zorder=1)
        handles += drawn
    for each in panel.traces:
        for curve in (curve for curve in page.curves if curve.column == each.column):
            _draw_curve(axes, page, curve, each.factor / divisor)
    unit = _short(prefix + panel.unit, 0.6)
    axes.set_ylabel(f"{panel.title} ({unit})" if panel.title and unit else panel.title or unit)
    width = axes.get_position().width * _WIDTH
    fits = sum(_inches(one_line(name), 7) + _KEY for name in names) <= width
    across = len(names) if fits else (len(names) + 1) // 2
    axes.legend(
        handles,
        [
            " " + _short(name, width if fits else width / across - _KEY) for name in names
        ],  # matplotlib hides "_name"
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=across,
        frameon=False,
        fontsize=7,
        borderaxespad=0.1,
        borderpad=0,
        labelspacing=0.15,
        handlelength=1.4,
        handletextpad=0.2,
        columnspacing=1.2,
    )
    axes.grid(True)


def _draw_curve(axes: Axes, page: Page, curve: Curve, factor: float) -> None:
    points = np.array([curve.times, np.multiply(curve.values, factor)])
    x, y = points[:, (page.start <= points[0]) & (points[0] <= page.stop)]
    if not len(x):
        return
    axes.plot(x, y, "o" if len(curve.times) == 1 else "--", color=_INK, lw=0.8, ms=4, zorder=4)
    axes.margins(y=0.16)  # room for the label
    at = len(x) // 2
    late = x[at] - page.start > 0.75 * (page.stop - page.start)
    below = curve.label.startswith("Nadir")
    axes.annotate(
        curve.label,
        (x[at], y[at]),
        (-4 if late else 4, -4 if below else 4),
        textcoords="offset points",
        ha="right" if late else "left",
        va="top" if below else "bottom",
        size=7,
        zorder=5,
        bbox={"color": "white", "alpha": 0.8, "pad": 0.5},
    )


def _draw_status(axes: Axes, record: Record, page: Page, labels: list[str]) -> None:
    times = record.times_ns[page.rows] / 1e9
    for row, column in enumerate(page.status):
        on = decimate.spans(times, record.status[page.rows, column], _PIXELS)
        axes.axhline(row, color="#c4c8cc", lw=0.6, zorder=1)
        # The outline keeps a pulse of one sample visible.
        boxes = [(start, stop - start) for start, stop in on]
        axes.broken_barh(boxes, (row - 0.28, 0.56), color=_BAR, lw=0.6, zorder=2)
    axes.set_yticks(range(len(labels)), labels, size=7)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(True, axis="x")


def _draw_time(stack: list[Axes], record: Record, summary: Summary, page: Page) -> None:
    trigger = trigger_s(record)
    shown = page.start <= trigger <= page.stop
    origin, name = page.origin
    # A fault is told in milliseconds from the trigger.
    unit, factor = (
        ("Milliseconds", 1000) if origin and page.stop - page.start < 2 else ("Seconds", 1)
    )
    for axes in stack:
        if origin:
            ticks = np.array(AutoLocator().tick_values(page.start - origin, page.stop - origin))
            axes.set_xticks(ticks + origin, [f"{round(factor * each, 6):zg}" for each in ticks])
        axes.set_xlim(page.start, page.stop if page.stop > page.start else page.start + 1)
        axes.set_axisbelow(True)
        axes.tick_params(labelbottom=axes is stack[-1], color="#9aa0a6")
        for start, stop in fault_spans(summary, record.times_ns[-1] / 1e9):
            axes.axvspan(start, stop, color=_FAULT, lw=0, zorder=0)
        if shown:
            axes.axvline(trigger, color=_INK, lw=0.8, ls=(0, (4, 2)), zorder=4)
    if stack:
        stack[-1].set_xlabel(f"{unit} from the {name}")
    if stack and shown:
        late = trigger - page.start > 0.1 * (page.stop - page.start)
        bottom, top = stack[0].get_ylim()
        stack[0].set_ylim(bottom, top + 0.08 * (top - bottom))  # so that the label hides no peak
        stack[0].annotate(
            "Trigger",
            (trigger, 1),
            (-3 if late else 3, -2),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if late else "left",
            va="top",
            size=7,
        )


def _stamps(record: Record) -> str:
    config = record.config
    start, trigger = (iso(ns, config.time_code) for ns in (config.start_ns, config.trigger_ns))
    return f"First sample {start}    Trigger {trigger}"


def _footer(record: Record, page: Page) -> str:
    config, length = record.config, record.times_ns[-1] / 1e9
    analog = sum(len(panel.traces) for panel in page.panels)
    return (
        f"Shown: {page.stop - page.start:.4g} s of {length:.4g} s, "
        f"{analog} of {len(config.analog)} analog and "
        f"{len(page.status)} of {len(config.status)} status channels. Primary values"
        + (", as envelopes of the peaks." if page.crowded else ".")
    )


def _inches(text: str, points: float) -> float:
    font = font_manager.FontProperties(size=points)
    return float(text_to_path.get_text_width_height_descent(text, font, False)[0]) / 72


def _short(text: str, inches: float, points: float = 7) -> str:
    """Return text of at most this width. Both ends stay, since either may hold the phase."""
    text = cut = one_line(text)
    keep = min(len(text), 200) // 2
    while keep and _inches(cut, points) > inches:
        cut, keep = f"{text[:keep]}…{text[-keep:]}", keep - 1
    return cut
