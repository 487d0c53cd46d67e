"""`recorder plot`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from recorder.cli.analysis.analyze import (
    Z0,
    Z1,
    Currents,
    File,
    Length,
    Radial,
    Voltages,
    channels_from,
    phases_from,
)
from recorder.cli.terminal import argument, duration_s, option, warn
from recorder.core.errors import RecorderError, UsageError

_FORMATS = (".png", ".svg", ".pdf")


def plot(
    file: File,
    target: Annotated[Path, argument("OUT", "A .png, .svg or .pdf.")],
    currents: Currents = None,
    voltages: Voltages = None,
    channels: Annotated[
        str | None, option("--channels 1,4,9", "Draw these analog channels and no others.")
    ] = None,
    start: Annotated[
        str | None, option("--from TIME", "Start here, from the first sample.")
    ] = None,
    stop: Annotated[str | None, option("--to TIME", "End here.")] = None,
    whole: Annotated[
        bool, option("--whole", "Draw the whole record, not the part around the fault.")
    ] = False,
    length: Length = None,
    z1: Z1 = None,
    z0: Z0 = None,
    radial: Radial = False,
) -> None:
    """Draw a COMTRADE record and its fault summary on one page."""
    if target.suffix.lower() not in _FORMATS:
        raise UsageError(f"{target}: OUT must end in {', '.join(_FORMATS)}.")
    if whole and (start or stop):
        raise UsageError("--whole cannot go with --from or --to. Leave one out.")
    since, until = duration_s("--from", start), duration_s("--to", stop)
    if find_spec("matplotlib") is None:
        raise RecorderError(
            'plots need matplotlib; install it with: pip install "comtrade-recorder[plot]"'
        )
    from recorder.analysis.plots.figure import render
    from recorder.analysis.plots.page import as_shown, lay_out
    from recorder.cli.analysis.options import AnalysisOptions
    from recorder.comtrade.container.output import save

    named = phases_from(currents, voltages)
    record, summary = AnalysisOptions(length, z1, z0, radial, named).read(file)
    warn(record.warnings)
    record = as_shown(record, summary)
    page = lay_out(
        record,
        summary,
        channels=channels_from(channels),
        first=[*(named[0] or ()), *(named[1] or ())],
        start=0.0 if whole else since,
        stop=until,
    )
    picture, warnings = render(record, summary, page, target.suffix.lower()[1:])
    save(target, {target: [picture]})
    warn(warnings)
    print(target)
