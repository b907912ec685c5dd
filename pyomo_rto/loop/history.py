"""What a loop did, cycle by cycle."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

import pandas as pd

from pyomo_rto import plotting
from pyomo_rto.errors import require_known
from pyomo_rto.loop.record import Record
from pyomo_rto.loop.store import StoredRecords, read_store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["History", "Record"]

_COLUMNS = ("status", "reason", "confirmed", "time", "objective", "optimum")
_SHOWN = 10
_PREFIXED = {"setpoint": "setpoints", "target": "target", "price": "prices", "mode": "mode"}


class History(Sequence[Record]):
    """The records of a loop's cycles, oldest first.

    Parameters
    ----------
    records
        The cycles so far.
    tags : dict, optional
        The role of each tag: "input", "measurement", "parameter" or "disturbance".
    about : dict, optional
        For reports: the model's ``name``, its objective's ``sense``, and ``units`` by tag.
    """

    def __init__(
        self,
        records: Iterable[Record] = (),
        tags: Mapping[str, str] | None = None,
        *,
        about: Mapping[str, Any] | None = None,
    ) -> None:
        self.records: Any = records if isinstance(records, StoredRecords) else list(records)
        self.tags = dict(tags or {})
        self.about = dict(about or {})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> History:
        """Return the cycles that a run store holds now. A loop may be writing to it.

        All but the latest cycles stay in the file until they are asked for.

        Raises
        ------
        DataError
            If the file is missing, damaged, no run store, or of a newer format.
        """
        run, records = read_store(path)
        return cls(records, run["tags"], about=run["about"])

    def __iter__(self) -> Iterator[Record]:
        return iter(self.records)

    def __len__(self) -> int:
        return len(self.records)

    @overload
    def __getitem__(self, index: int) -> Record: ...
    @overload
    def __getitem__(self, index: slice) -> History: ...
    def __getitem__(self, index: int | slice) -> Record | History:
        if isinstance(index, slice):
            return History(self.records[index], self.tags, about=self.about)
        return self.records[index]

    def column(self, tag: str) -> str:
        """The name of a tag's column: the tag, or ``reading.<tag>`` if that name is taken."""
        return f"reading.{tag}" if tag in _COLUMNS else tag

    def _code_column(self) -> str:
        return "reason.code" if "code" in self.tags else "code"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each cycle.

        The columns are ``status``, ``reason``, ``confirmed``, ``time``, ``objective`` and
        ``optimum``; each tag's reading or estimate; ``setpoint.<input>``, ``target.<input>``,
        ``price.<limit>`` and ``mode.<disjunction>``; the reason's ``code``; and what the
        stages reported.
        """
        inputs = [tag for tag, role in self.tags.items() if role == "input"]
        first = [*_COLUMNS, *map(self.column, self.tags)]
        first += [f"{prefix}.{tag}" for prefix in ("setpoint", "target") for tag in inputs]
        first.append(self._code_column())
        rows, cycles = [], []
        for record in self.records:
            cycles.append(record.cycle)
            row: dict[str, Any] = {self._code_column(): record.code, **record.report}
            for prefix, group in _PREFIXED.items():
                row |= {f"{prefix}.{name}": x for name, x in getattr(record, group).items()}
            row |= {self.column(k): x for k, x in (record.estimates | record.readings).items()}
            rows.append(row | {name: getattr(record, name) for name in _COLUMNS})
        frame = pd.DataFrame(rows, pd.Index(cycles, name="cycle"))
        frame = frame.reindex(columns=list(dict.fromkeys([*first, *frame.columns])))
        frame["confirmed"] = frame["confirmed"].eq(True)
        return frame.astype({"objective": float, "optimum": float})

    def plot(self, tags: Iterable[str] | None = None) -> Figure:
        """Draw the objective, and each tag in a panel of its own. Held cycles are shaded.

        ``tags`` defaults to the inputs and the parameters that were estimated.
        """
        frame = self.to_frame()
        if tags is None:
            tags = [t for t, role in self.tags.items() if role in ("input", "parameter")]
            tags = [t for t in tags if self.tags[t] == "input" or frame[self.column(t)].count()]
        tags = [tags] if isinstance(tags, str) else list(tags)
        require_known(tags, self.tags, "tag")
        figure, (top, *panels) = plotting.panels(["objective", *tags], "cycle")
        top.plot(frame["objective"], ".-", label="model, at the present inputs")
        top.plot(frame["optimum"], ":", label="model, at its optimum")
        for tag, axes in zip(tags, panels, strict=True):
            estimated = self.tags[tag] == "parameter"
            axes.plot(frame[self.column(tag)], ".-", label="estimate" if estimated else "reading")
            if self.tags[tag] == "input":
                axes.plot(frame[f"target.{tag}"], ":", label="target")
                plotting.bounds(axes, frame.index, [r.bounds.get(tag) for r in self.records])
        for axes in (top, *panels):
            plotting.shade(axes, frame.index, frame["status"] == "held", "held")
            plotting.legend(axes)
        return figure

    def _repr_html_(self) -> str:
        shown = self[-_SHOWN:].to_frame().dropna(axis="columns", how="all")
        with pd.option_context("display.max_colwidth", None):
            table = shown.to_html(na_rep="", float_format="{:.6g}".format, border=0)
        rest = f" The last {_SHOWN} are shown." * (len(self) > _SHOWN)
        return f"<p>{self!r}.{rest}</p>{table}"

    def __repr__(self) -> str:
        counts = Counter(record.status for record in self.records)
        parts = [f"{len(self)} cycles", *(f"{n} {status}" for status, n in counts.most_common())]
        return f"History({', '.join(parts)})"
