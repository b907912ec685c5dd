"""The run store: one SQLite file, with one writer and any number of readers."""

from __future__ import annotations

import gc
import json
import os
import sqlite3
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from pyomo_rto.errors import DataError
from pyomo_rto.loop import schema
from pyomo_rto.loop.record import Record

_IN_MEMORY = 1000  # the latest records, which include any that the disk has not taken yet
_CHUNK = 2000  # rows in one read, so that no reader holds the file for long
_PATIENCE = 5.0


class StoredRecords(Sequence[Record]):
    """The records of a store. Only the latest are in memory, and no file is held open."""

    def __init__(self, path: Path, count: int) -> None:
        self.path, self._count = path, count
        self._setups: dict[str, Any] = {}
        self._latest = deque(self._read(max(count - _IN_MEMORY, 0), count), _IN_MEMORY)

    def _read(self, start: int, stop: int) -> Iterator[Record]:
        for first in range(start, stop, _CHUNK):
            last = min(first + _CHUNK, stop)
            with _reading(self.path) as db:
                select = schema.SELECT[db.execute("PRAGMA user_version").fetchone()[0]]
                records = list(map(schema.decode, db.execute(select, (first, last))))
                if len(records) != last - first:
                    raise ValueError("some cycles are missing")
                for record in records:
                    if isinstance(key := record.details.get("setup"), str):
                        record.details["setup"] = self._setup(db, key)
            yield from records

    def _setup(self, db: sqlite3.Connection, key: str) -> Any:
        if key not in self._setups:
            (text,) = db.execute(
                "SELECT value FROM run WHERE key = ?", (f"setup {key}",)
            ).fetchone()
            self._setups[key] = json.loads(text)
        return self._setups[key]

    def _between(self, start: int, stop: int) -> Iterator[Record]:
        edge = self._count - len(self._latest)
        latest = list(self._latest)[max(start - edge, 0) : max(stop - edge, 0)]
        yield from self._read(start, min(stop, edge))
        yield from latest

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Record]:
        return self._between(0, self._count)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._count)[index]
        if isinstance(chosen, int):
            return next(self._between(chosen, chosen + 1))
        if not chosen:
            return []
        low, high = sorted((chosen[0], chosen[-1]))
        found = [r for i, r in enumerate(self._between(low, high + 1), low) if i in chosen]
        return found if chosen.step > 0 else found[::-1]

    def append(self, record: Record) -> None:
        """Add the next record."""
        self._latest.append(record)
        self._count += 1

    def pop(self) -> Record:
        """Take the last record away."""
        self._count -= 1
        return self._latest.pop()


class Store:
    """The writer of a run store. It keeps other writers out until it is closed or collected.

    Parameters
    ----------
    path
        The file, which is made if it is not there.
    run
        What is true of the whole run. The tags of an existing file are added to it.
    resume
        Called with an existing file's ``run`` and its last state, before anything is changed.
        It raises if they do not fit.

    Attributes
    ----------
    run : dict
        What the file now says about the run.
    """

    def __init__(
        self, path: Any, run: Mapping[str, Any], resume: Callable[[Any, Any], None]
    ) -> None:
        self.path = path = _resolved(path)
        if not path.parent.is_dir():
            raise DataError(f"There is no folder '{path.parent}' for the store.")
        if path.exists():
            with _reading(path) as db:
                _read_run(db, path)  # so a wrong file gets no lock beside it
        with ExitStack() as undo, _explained(path):
            lock = undo.enter_context(closing(_lock(path)))
            found, count, state = _inspect(path) if path.exists() else (None, 0, None)
            self.records = StoredRecords(path, count)
            if state is not None:
                resume(found, state)
            self._db = db = undo.enter_context(closing(_connect(path, "rwc")))
            db.execute("PRAGMA synchronous = FULL")
            db.execute("PRAGMA fullfsync = ON")  # macOS does not flush the drive without it
            self.run = _merged(found, run) if count else dict(run)
            _write_run(db, self.run)
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA journal_size_limit = 8000000")
            self._file = path.stat()
            undo.pop_all()
        self._unsaved: dict[int, tuple[Any, ...]] = {}
        self._setups: dict[str, Any] = {}  # by key; None once it is on the disk
        self._saved = count
        self.close = weakref.finalize(self, _release, db, lock, os.getpid())

    @property
    def closed(self) -> bool:
        """Whether the file has been let go."""
        return not self.close.alive

    @property
    def behind(self) -> bool:
        """Whether a record is waiting for the disk."""
        return bool(self._unsaved) or self._saved < len(self.records)

    def add(self, record: Record) -> None:
        """Take the next record. After a long outage of the disk it replaces the one before."""
        if len(self._unsaved) >= _IN_MEMORY - 1:
            self.records.pop()
        elif self.behind:
            self._queue_last()  # its save was interrupted, or failed and the loop has changed it
        self.records.append(record)

    def _queue_last(self) -> None:
        last = len(self.records) - 1
        self._unsaved[last] = (last, *schema.encode(self.records[last]))
        if setup := schema.setup_of(self.records[last]):
            self._setups.setdefault(f"setup {setup['key']}", setup)

    def save(self, state: Callable[[], Mapping[str, Any]]) -> None:
        """Put the last record, those still waiting and the state on the disk, all or nothing."""
        self._queue_last()
        try:
            if not os.path.samestat(self._file, self.path.stat()):
                raise OSError("the store's file was replaced")
            encoded = schema.encode_state({**state(), "records": len(self.records)})
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                self._require_own_end()
                new = [(key, schema.strict_json(x)) for key, x in self._setups.items() if x]
                self._db.executemany("REPLACE INTO run VALUES (?, ?)", new)
                self._db.executemany(schema.REPLACE, self._unsaved.values())
                self._db.execute("REPLACE INTO state VALUES (0, ?, ?)", encoded)
        except sqlite3.Error:
            with suppress(sqlite3.Error):  # an emptied log can be reused on a disk that is full
                self._db.execute("PRAGMA wal_checkpoint(PASSIVE)")
            raise
        self._saved = len(self.records)
        self._unsaved.clear()
        self._setups = dict.fromkeys(self._setups)

    def _require_own_end(self) -> None:
        """Raise if another loop has written, as it can once someone deletes the lock's file."""
        for last, clock in self._db.execute(
            "SELECT id, clock FROM cycles ORDER BY id DESC LIMIT 1"
        ):
            ours = self.records[last].clock if last < len(self.records) else None
            if ours is None or ours.isoformat() != clock:
                raise OSError("another loop has written to the store")


def read_store(path: Any) -> tuple[dict[str, Any], StoredRecords]:
    """Return what a store says about its run, and its records so far."""
    path = _resolved(path)
    if not path.exists():
        raise DataError(f"There is no store '{path}'.")
    run, count, _ = _inspect(path)
    if run is None:
        raise DataError(f"The store '{path}' is empty: no loop has used it yet.")
    return run, StoredRecords(path, count)


def _resolved(path: Any) -> Path:
    if not isinstance(path, (str, os.PathLike)) or str(path) in ("", ":memory:"):
        raise DataError(f"A store is the path of a file, such as 'run.db', not {path!r}.")
    resolved = Path(path).expanduser().resolve()
    if resolved.exists() and not resolved.is_file():
        raise DataError(f"'{resolved}' is not a file, so it cannot be a store.")
    return resolved


def _connect(path: Path, mode: str, timeout: float = _PATIENCE) -> sqlite3.Connection:
    address = f"{path.as_uri()}?mode={mode}"
    return sqlite3.connect(
        address, timeout, uri=True, isolation_level=None, check_same_thread=False
    )


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except (sqlite3.Error, ValueError, TypeError, LookupError, AttributeError) as error:
        cause = str(error).splitlines()[0][:100]
        if "not a database" in cause:
            raise DataError(f"'{path}' is not a run store, or its start is damaged.") from None
        if isinstance(error, sqlite3.OperationalError) and not cause.startswith(
            ("no such", "Could not decode", "unsupported")
        ):
            raise DataError(f"The store '{path}' cannot be used: {cause}.") from None
        raise DataError(
            f"The store '{path}' is damaged ({cause}); restore a copy or start a new one."
        ) from None


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    # A kill while the file was being made or closed leaves a journal, which SQLite must undo.
    mode = "rw" if Path(f"{path}-journal").exists() else "ro"
    with _explained(path), closing(_connect(path, mode)) as db:
        db.execute("BEGIN")
        yield db


def _read_run(db: sqlite3.Connection, path: Path) -> dict[str, Any] | None:
    """Return the table ``run``, or None for a file with nothing in it."""
    kind, version = (
        db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
    )
    if not path.stat().st_size:
        return None
    if kind != schema.APPLICATION_ID or version < 1:
        raise DataError(f"'{path}' is not a run store.")
    if version > schema.VERSION:
        raise DataError(
            f"The store '{path}' has format {version}, which is newer than this pyomo-rto's "
            f"format {schema.VERSION}; upgrade pyomo-rto."
        )
    rows = db.execute("SELECT key, value FROM run WHERE key NOT LIKE 'setup %'")
    found = {key: json.loads(text) for key, text in rows}
    return {key: found[key] for key in ("tags", "about", "stages", "plant")}


def _inspect(path: Path) -> tuple[dict[str, Any] | None, int, Any]:
    """Check a whole file, and return its run, its number of records and its last state."""
    with _reading(path) as db:
        run = _read_run(db, path)
        if run is None:
            return None, 0, None
        (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise ValueError(verdict.splitlines()[-1])
        count, last = db.execute("SELECT count(*), coalesce(max(id), -1) FROM cycles").fetchone()
        saved = db.execute("SELECT value, crc32 FROM state").fetchone()
        state = saved and schema.decode_state(*saved)
        if not count == last + 1 == (state["records"] if state else 0):
            raise ValueError("some cycles or the saved state are missing")
        return run, count, state


def _lock(path: Path) -> sqlite3.Connection:
    """Lock an empty file beside the store. The system lets go of it when a process dies."""
    lock = _connect(Path(f"{path}-lock"), "rwc", timeout=0)
    for _ in range(2):
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
            return lock
        except sqlite3.OperationalError as error:
            if "locked" not in str(error):
                lock.close()
                raise
            gc.collect()  # the holder may be a loop that nothing refers to any more
    lock.close()
    raise DataError(
        f"The store '{path}' is in use by another loop; stop that one, or call its close()."
    )


def _merged(old: Any, new: Mapping[str, Any]) -> dict[str, Any]:
    """A tag that is gone stays listed, since the earlier cycles have it."""
    units = old["about"]["units"] | new["about"]["units"]
    return {
        "tags": new["tags"] | {k: role for k, role in old["tags"].items() if k not in new["tags"]},
        "about": new["about"] | {"units": units},
        "stages": old["stages"],  # which name the states that a format 1 run has left
        "plant": old["plant"],
    }


def _write_run(db: sqlite3.Connection, run: Mapping[str, Any]) -> None:
    """Make the tables or bring them up to date, and fill in ``run``: all of it or nothing."""
    with db:
        db.execute("BEGIN IMMEDIATE")
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if not version:
            db.execute(f"PRAGMA application_id = {schema.APPLICATION_ID}")
        for statement in (*(() if version else schema.TABLES), *schema.UPGRADE * (version < 2)):
            db.execute(statement)
        if version == 1:
            _keep_tags_with_state(db)
        rows = [(key, schema.strict_json(entry)) for key, entry in run.items()]
        db.executemany("REPLACE INTO run VALUES (?, ?)", rows)


def _keep_tags_with_state(db: sqlite3.Connection) -> None:
    """Format 1 has its state's tags in ``run``, where new ones are about to join them."""
    (tags,) = db.execute("SELECT value FROM run WHERE key = 'tags'").fetchone()
    for saved in db.execute("SELECT value, crc32 FROM state").fetchall():
        state = schema.decode_state(*saved) | {"tags": json.loads(tags)}
        db.execute("REPLACE INTO state VALUES (0, ?, ?)", schema.encode_state(state))


def _release(db: sqlite3.Connection, lock: sqlite3.Connection, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must not tidy up its parent's file
        with suppress(sqlite3.Error):  # leave one plain file, unless a reader is in it
            db.execute("PRAGMA busy_timeout = 0")
            db.execute("PRAGMA journal_mode = DELETE")
        db.close()
        lock.close()
