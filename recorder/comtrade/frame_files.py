"""A frame as a Parquet file, or as a CSV file with its metadata in a JSON file beside it."""

import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from recorder.comtrade.container.output import save
from recorder.comtrade.csv.formulas import text_cell
from recorder.comtrade.csv.write import header_line
from recorder.comtrade.dat.table import row_blocks
from recorder.comtrade.frames.model import BATCH_VALUES, Batch, Frame, import_extra
from recorder.comtrade.names import TIME, distinct

#: Batches are gathered to a Parquet row group of this many values. It bounds the memory needed.
_GROUP_VALUES = 4 * BATCH_VALUES


def files_of(path: Path) -> list[Path]:
    """Return the files that `write_frame` writes."""
    return [path, path.with_name(f"{path.name}.json")] if path.suffix.lower() == ".csv" else [path]


def require_writer(suffix: str) -> None:
    """Fail before any work is done if the format needs an extra that is not installed."""
    if suffix.lower() == ".parquet":
        import_extra("pyarrow.parquet", "Parquet")


def write_frame(frame: Frame, path: Path) -> list[Path]:
    """Write a `.csv` or a `.parquet`, and return the files."""
    if path.suffix.lower() != ".csv":
        return save(path, {path: _parquet(frame)})
    frame = Frame(frame.config, distinct([text_cell(name) for name in frame.names]), frame.batches)
    metadata = f"{json.dumps(frame.metadata(), indent=2)}\n".encode()
    return save(path, dict(zip(files_of(path), (_csv(frame), [metadata]), strict=True)))


def _csv(frame: Frame) -> Iterator[bytes]:
    yield header_line([TIME, *frame.names])
    analog, status = len(frame.config.analog), len(frame.config.status)
    line = "%sZ" + ",%.15g" * analog + "%s\r\n"
    for batch in frame.batches:
        for rows in row_blocks(len(batch.unix_ns), 2 + analog):
            cells = np.empty((rows.stop - rows.start, 2 + analog), object)
            cells[:, 0] = np.datetime_as_string(batch.unix_ns[rows].view("M8[ns]"))
            cells[:, 1:-1], cells[:, -1] = batch.values[rows], "," * status
            if status and batch.status is not None:
                # A PMU has dozens of states, so each row's are spelled as one text.
                letters = np.full((len(cells), 2 * status), ord(","), np.uint32)
                letters[:, 1::2] = batch.status[rows] + ord("0")
                cells[:, -1] = letters.view(f"U{2 * status}")[:, 0]
            yield (line * len(cells) % tuple(cells.ravel())).replace("nan", "").encode()


def _parquet(frame: Frame) -> Iterator[bytes]:
    arrow, parquet = (import_extra(name, "Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    schema = _schema(arrow, frame)
    # The writer counts its own position, so what it has written can be taken away as it goes.
    sink = io.BytesIO()
    with parquet.ParquetWriter(sink, schema, compression="zstd", use_dictionary=False) as writer:
        for group in _row_groups(frame):
            batches = [_record_batch(arrow, schema, batch) for batch in group]
            writer.write_table(arrow.Table.from_batches(batches))
            yield sink.getvalue()
            sink.seek(0)
            sink.truncate()
    yield sink.getvalue()


def _schema(arrow: Any, frame: Frame) -> Any:
    units, facts = frame.units, frame.metadata()
    fields = [arrow.field(TIME, arrow.timestamp("ns", "UTC"), nullable=False)]
    fields += [arrow.field(name, arrow.float64(), metadata={"unit": units[name]}) for name in units]
    fields += [arrow.field(name, arrow.int8()) for name in frame.names[len(units) :]]
    texts = {
        key: value if isinstance(value, str) else json.dumps(value)
        for key, value in facts.items()
        if value is not None
    }
    # Under this key, `pandas.read_parquet` finds a DataFrame's `attrs`.
    return arrow.schema(fields, texts | {"PANDAS_ATTRS": json.dumps(facts)})


def _row_groups(frame: Frame) -> Iterator[list[Batch]]:
    group, rows = [], 0
    for batch in frame.batches:
        group.append(batch)
        rows += len(batch.unix_ns)
        if rows * (1 + len(frame.names)) >= _GROUP_VALUES:
            yield group
            group, rows = [], 0
    if group:
        yield group


def _record_batch(arrow: Any, schema: Any, batch: Batch) -> Any:
    columns = [arrow.array(batch.unix_ns, schema.field(0).type)]
    columns += [arrow.array(column, mask=np.isnan(column)) for column in batch.values.T]
    if batch.status is None:
        columns += [arrow.nulls(len(batch.unix_ns), arrow.int8())] * (len(schema) - len(columns))
    else:
        columns += [arrow.array(column) for column in batch.status.T.astype(np.int8, order="C")]
    return arrow.RecordBatch.from_arrays(columns, schema=schema)
