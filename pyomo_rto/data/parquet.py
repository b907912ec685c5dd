"""Write a Parquet file as CSV, so that its layout is worked out like any other export's."""

from __future__ import annotations

import os
from typing import IO, Any

from pyomo_rto.data.limits import MAX_COLUMNS, MAX_VALUES, Allowance
from pyomo_rto.data.notes import Notes
from pyomo_rto.errors import listed

_BATCH = 2**18  # cells


def copy_parquet(file: IO[bytes], text: IO[bytes], notes: Notes) -> str | None:
    """Write the table with a header, and return the time zone of its times, if it has one."""
    try:
        import pyarrow as arrow
        from pyarrow import compute, csv, parquet
    except ImportError:
        raise notes.error(
            "a Parquet file needs the extra 'parquet'; install it with: pip install pyarrow"
        ) from None

    packed = file.seek(0, os.SEEK_END)
    allowance = Allowance(packed, "Parquet file", notes, "read it with pandas.read_parquet")
    try:
        about = parquet.read_metadata(file)
        if about.num_columns > MAX_COLUMNS or about.num_rows * about.num_columns > MAX_VALUES:
            raise notes.error(
                f"the file is over the limit of {MAX_COLUMNS:,} columns or {MAX_VALUES:,} values"
            )
        groups = map(about.row_group, range(about.num_row_groups))
        allowance.spend(about.num_rows * about.num_columns + sum(g.total_byte_size for g in groups))
        schema = about.schema.to_arrow_schema()
        names = _columns(schema, arrow.types, notes)
        # As a dictionary, a long text that repeats can be measured before it is written out.
        texts = [name for name in names if "string" in str(schema.field(name).type)]
        table = parquet.ParquetFile(file, read_dictionary=texts)
        header = ["" if name.startswith("__index_level_") else name for name in names]
        for i, batch in enumerate(table.iter_batches(_BATCH // len(names), columns=names)):
            columns = [batch.column(name) for name in names]
            for j, column in enumerate(columns):
                if arrow.types.is_dictionary(column.type):
                    if names[j] in texts:
                        lengths = compute.binary_length(column.dictionary).take(column.indices)
                        allowance.spend(compute.sum(lengths).as_py() or 0)
                    columns[j] = column.dictionary_decode()
                elif arrow.types.is_duration(column.type):
                    per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[column.type.unit]
                    counts = column.cast("int64").cast("float64", safe=False)
                    columns[j] = compute.divide(counts, per_second)
            options = csv.WriteOptions(include_header=i == 0)
            piece = arrow.BufferOutputStream()
            csv.write_csv(arrow.record_batch(columns, header), piece, options)
            text.write(piece.getvalue())
    except (arrow.ArrowException, OSError, KeyError, UnicodeError) as error:
        cause = str(error).strip("\"'.").partition("\n")[0][:80]
        raise notes.error(f"the Parquet file is cut off or damaged ({cause})") from None
    return next((field.type.tz for field in schema if getattr(field.type, "tz", None)), None)


def _columns(schema: Any, types: Any, notes: Notes) -> list[str]:
    """Return the columns that a table can hold, with the index that pandas saves last in front."""
    skipped = [x.name for x in schema if types.is_nested(x.type) or "binary" in str(x.type)]
    if skipped:
        notes.remark(f"columns of lists or bytes are dropped: {listed(skipped)}", warn=True)
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    names = sorted((x for x in schema.names if x not in skipped), key=lambda x: x not in index)
    if not names:
        raise notes.error("there is no column of values")
    return names
