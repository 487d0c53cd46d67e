"""A frame as a pandas DataFrame."""

from typing import Any

import numpy as np

from recorder.comtrade.frames.model import Frame, import_extra
from recorder.comtrade.names import TIME


def data_frame(frame: Frame) -> Any:
    """Return the frame of a record with `time` as its index, and its metadata in `attrs`."""
    pandas = import_extra("pandas", "to_pandas")
    batches = list(frame.batches)
    times = np.concatenate([batch.unix_ns for batch in batches]).view("M8[ns]")
    values = np.concatenate([batch.values for batch in batches])
    status = np.concatenate([b.status for b in batches if b.status is not None]).astype(np.int8)
    columns = dict(zip(frame.names, [*values.T, *status.T], strict=True))
    table = pandas.DataFrame(columns, pandas.DatetimeIndex(times, name=TIME).tz_localize("UTC"))
    table.attrs = frame.metadata()
    return table
