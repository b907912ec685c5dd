"""A plant that is read and written through OPC UA."""

from __future__ import annotations

import logging
import math
import os
import time
import weakref
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import datetime, timezone
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import pandas as pd

from pyomo_rto.data.samples import MOVE
from pyomo_rto.errors import DataError, ModelError, listed, require_known, suggestion
from pyomo_rto.plants.opcua.config import REHEARSAL, SHOWN, read_config
from pyomo_rto.plants.opcua.console import Console
from pyomo_rto.plants.opcua.laboratory import Laboratory, sample_time
from pyomo_rto.plants.opcua.values import (
    Sample,
    is_text,
    largest,
    moment,
    rounded,
    same,
    sample,
    status_name,
    type_of,
    typed,
)
from pyomo_rto.process.simulation import Simulation
from pyomo_rto.stages import PlantStatus

if TYPE_CHECKING:
    from pyomo_rto.process import Process

__all__ = ["OpcUaPlant"]

logger = logging.getLogger(__name__)

_CLOCK = "i=2258"  # Server.ServerStatus.CurrentTime
_STATE = "i=2259"  # Server.ServerStatus.State, which counts through these (OPC 10000-5)
_STATES = [
    "Running",
    "Failed",
    "NoConfiguration",
    "Suspended",
    "Shutdown",
    "Test",
    "CommunicationFault",
]
# The seconds allowed for a laboratory's system to write both a result and its sample time.
_PAIRING = 1.0
_NOISE = 5.0  # standard deviations by which two readings of the same load may differ
_READABLE, _WRITABLE = 1, 2


class NotRunningError(DataError):
    """The server answers, but says that it is not in service."""


class Reading(dict[str, float]):
    """The numbers by tag. Like a frame, it says in ``attrs["bad"]`` why some are NaN."""

    attrs: dict[str, Any]


class Arrived(list[str]):
    """The tags that arrived, and ``why`` the others did not."""

    why = ""


def require_asyncua() -> None:
    """Raise unless the optional dependency is there."""
    if find_spec("asyncua") is None:
        raise ModelError(
            "OPC UA needs the extra 'opcua'. Install it with: pip install \"asyncua>=2.1\""
        )


class OpcUaPlant:
    """A plant behind an OPC UA server. It connects and checks every node at once.

    Parameters
    ----------
    path
        A TOML file that gives the server, the cycle's period and each tag's node.
    write
        Allow setpoints to be written. Without it, a loop on this plant only advises.

    Attributes
    ----------
    samples : dict
        The last ``value``, ``status``, source ``time`` and ``fault`` of each tag.

    Raises
    ------
    DataError
        For a mistake in the file, a wrong node, or a server that is away or refuses us.
    """

    def __init__(self, path: str | os.PathLike[str], *, write: bool = False) -> None:
        if not isinstance(write, bool):
            raise ModelError(f"write must be True or False, not {write!r}.")
        self._config = read_config(path)
        require_asyncua()
        from pyomo_rto.plants.opcua.session import Session

        self._write = write
        self.samples: dict[str, Sample] = {}
        self._written: dict[str, float] = {}
        self._types: dict[str, str | None] = {}
        self._unread: list[str] = []
        self._beating = True
        self._beats = 0
        self._laboratory = Laboratory()
        self._server_now = datetime.now(timezone.utc)
        self._since: float | None = None
        self._read_at: float | None = None
        self._session = Session(self._config)
        self._console = Console(self._config, self._types, self._read, self._session.write)
        self._process: Process | None = None
        self._released: list[str] = []
        self._close = weakref.finalize(self, self._session.close)
        try:
            self._session.connect()
            self._check_nodes()
            self.real = REHEARSAL not in self._session.namespaces  # a store keeps the two apart
        except BaseException:
            self.close()
            raise

    @property
    def advisory(self) -> bool:
        """Whether setpoints are withheld."""
        return not self._write

    def close(self) -> None:
        """Sign out. A ``with`` block does this."""
        self._close()

    def __enter__(self) -> OpcUaPlant:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"OpcUaPlant({str(self._config.path)!r}, write={self._write})"

    def _check_nodes(self) -> None:
        config = self._config
        needs = [(f"'{tag}'", point.readback, _READABLE) for tag, point in config.points.items()]
        needs += [(what, node, _READABLE) for what, node in config.controls().items()]
        needs += [(f"'{u}'", p.node, _WRITABLE * self._write) for u, p in config.inputs.items()]
        needs += [("the heartbeat", config.heartbeat, _WRITABLE)] if config.heartbeat else []
        needs += [(what, node, _WRITABLE) for what, node in config.panel().items()]
        times = config.sample_times()
        words = [config.console[name] for name in SHOWN if name in config.console]
        needs += [(f"the sample time of '{tag}'", node, _READABLE) for tag, node in times.items()]
        nodes = [node for _, node, _ in needs]
        values, kinds, rights = (
            self._session.read(nodes, name) for name in ("Value", "DataType", "UserAccessLevel")
        )
        faults: dict[str, None] = {}
        for what, node, right in needs:
            given, allowed = values[node].Value.Value, rights[node].Value.Value
            text = node in words and is_text(kinds[node], values[node])
            self._types[node] = "String" if text else type_of(kinds[node], values[node])
            if kinds[node].Value.Value is None:
                fault = f"is no variable on the server ({sample(kinds[node]).status})"
            elif node == config.console.get("reason") and not text:
                fault = "must hold text"
            elif not (
                isinstance(given, (int, float, type(None))) or text or node in times.values()
            ):
                fault = f"holds a {type(given).__name__}, not one number"
            elif allowed is not None and allowed & right != right:
                fault = f"may not be {'read' if right == _READABLE else 'written'} by this user"
            else:
                continue
            faults[f"the node '{node}' of {what} {fault}"] = None
        if faults:
            raise DataError(f"In '{config.path}', {listed(faults, 3)}.")
        try:
            config.check_writes(self._session.node_id)
        except DataError as error:
            raise DataError(f"In '{config.path}', {error}") from None

    def check_tags(self, process: Process) -> None:
        """Raise unless the file's tags are the process's. A loop calls this."""
        config = self._config
        readable = [name for name, tag in process.tags.items() if tag.role != "parameter"]
        for name in config.points:
            if name not in readable:
                raise DataError(
                    f"In '{config.path}', '{name}' is no input, measurement or disturbance of the "
                    f"process. {suggestion(name, readable)}"
                )
        if wrong := sorted(config.inputs.keys() ^ process.inputs.keys()):
            verb = "lacks" if wrong[0] in process.inputs else "must not have"
            raise DataError(f"In '{config.path}', the section [inputs] {verb} '{wrong[0]}'.")
        unread = [f"'{name}'" for name in readable if name not in config.points]
        if unread and unread != self._unread:
            logger.warning("'%s' has no node for %s.", config.path, listed(unread))
        self._unread, self._process = unread, process
        known = Simulation(process).excess if config.limits else ()
        if unknown := [name for name in config.limits if name not in known]:
            raise DataError(
                f"In '{config.path}', '{unknown[0]}' is no limit of the process. "
                f"{suggestion(unknown[0], known)}"
            )

    def read(self) -> Mapping[str, float] | pd.DataFrame:
        """Wait out the period. Return a reading or, if the file sets ``sample``, a frame.

        A tag with a ``sample_time`` also makes it a frame, with a back-dated row for a new result.
        A tag that is bad, uncertain or stale is NaN. A lost connection is made again.
        """
        if not self._close.alive:
            raise ModelError("This plant was closed.")
        config, start = self._config, time.monotonic()
        late = self._since is None or start > self._since + config.period
        end = (start if late or self._since is None else self._since) + config.period
        self._since, beaten = end, False
        with suppress(DataError):
            self._connected(self._beat)
            beaten = True
        rows: dict[datetime, Mapping[str, float]] = {}
        step = config.sample or math.inf
        for before in range(int(max(end - time.monotonic(), 0) / step), 0, -1):
            if _wait_until(end - before * step):
                with suppress(DataError):
                    row = self._connected(self._sample)
                    rows[datetime.now(timezone.utc)] = row
        _wait_until(end)
        if not beaten:
            self._connected(self._beat)
        result = self._connected(self._sample)
        buttons = {point.release: tag for tag, point in config.points.items() if point.release}
        self._released = [buttons[x] for x in self._console.pressed(buttons)] if buttons else []
        results, refused = self._laboratory.hand_over()
        if config.sample or any(point.sample_time for point in config.points.values()):
            rows[datetime.now(timezone.utc)] = result
            for when, values in results.items():
                rows[when] = {**rows.get(when, {}), **values}
            times = sorted(rows)
            table = [dict(rows[when]) for when in times]
            result = pd.DataFrame(table, pd.DatetimeIndex(times), list(config.points), float)
        faults = {tag: s.fault for tag, s in self.samples.items() if s.fault}
        result.attrs = {"bad": faults | refused}
        return result

    def _connected(self, request: Any) -> Any:
        """Make a request, on a new connection if the old one has gone."""
        if self._session.connected:
            try:
                return request()
            except NotRunningError:
                raise
            except DataError:
                pass
        self._session.connect()
        logger.info("Connected again to %s.", self._config.url)
        return request()

    def _read(self, nodes: Iterable[str]) -> dict[str, Any]:
        """Read some nodes, and raise unless the server is running: its values may be made up."""
        data = self._session.read([*nodes, _CLOCK, _STATE])
        if state := data[_STATE].Value.Value:
            name = dict(enumerate(_STATES)).get(state, "Unknown")
            raise NotRunningError(
                f"The OPC UA server at {self._config.url} is in the state {name}, not Running."
            )
        self._server_now = moment(data[_CLOCK].Value.Value) or datetime.now(timezone.utc)
        return data

    def _beat(self) -> None:
        node = self._config.heartbeat
        if node is None:
            return
        present, kind = sample(self._read([node])[node]), self._types[node] or "Int32"
        last = self._beats if present.fault else int(present.value)
        self._beats = (last + 1) % (largest(kind) + 1)
        status = self._session.write({node: (typed(self._beats, kind), kind)})[node]
        if self._beating and not status.is_good():
            logger.warning("The server refuses the heartbeat (%s).", status_name(status))
        self._beating = status.is_good()

    def _samples(self, tags: Any) -> dict[str, Sample]:
        points = {tag: self._config.points[tag] for tag in tags}
        times = {tag: node for tag, node in self._config.sample_times().items() if tag in points}
        data = self._read([*(point.readback for point in points.values()), *times.values()])
        found = {}
        for tag, point in points.items():
            value = data[point.readback]
            found[tag] = sample(value, self._server_now, point.stale, live=point.is_measurement)
            if point.sample_time:
                # The server's own stamp, which stands in elsewhere, says nothing of a sample.
                when = (
                    sample_time(data[times[tag]]) if tag in times else moment(value.SourceTimestamp)
                )
                fault = found[tag].fault or ("" if when else "has no sample time")
                found[tag] = found[tag]._replace(time=when, fault=fault)
        return found

    def _collect_results(self, tags: list[str]) -> None:
        """Take in each new result that reads the same twice, and so belongs to its sample time."""
        if new := [tag for tag in tags if self._laboratory.is_new(tag, self.samples[tag])]:
            time.sleep(min(_PAIRING, (self._config.sample or self._config.period) / 10))
            for tag, again in self._samples(new).items():
                if again == self.samples[tag]:
                    self._laboratory.accept(tag, again, self._server_now)

    def _sample(self) -> Reading:
        self.samples = self._samples(self._config.points)
        self._read_at = time.time()  # the monotonic clock stops while a computer sleeps
        reading = Reading({k: math.nan if s.fault else s.value for k, s in self.samples.items()})
        late = [tag for tag, point in self._config.points.items() if point.sample_time]
        self._collect_results(late)
        reading |= dict.fromkeys(late, math.nan)
        # What a node's precision took from a setpoint is no reason to move again.
        for tag, sent in self._written.items():
            if same(reading[tag], sent):
                reading[tag] = sent
        return reading

    def status(self) -> PlantStatus:
        """Return the operator's switch, limits and manual flags. Raise if one of them is bad."""
        config, controls = self._config, self._config.controls()
        found = {node: sample(x) for node, x in self._session.read(controls.values()).items()}
        for what, node in controls.items():
            if found[node].fault:
                raise DataError(f"{what} {found[node].fault}")
        number: dict[str | None, float] = {node: s.value for node, s in found.items()}
        limited = {tag: p for tag, p in config.inputs.items() if p.lower or p.upper}
        return PlantStatus(
            enabled=bool(number.get(config.enabled, 1)),
            bounds={tag: (number.get(p.lower), number.get(p.upper)) for tag, p in limited.items()},
            manual=[tag for tag, point in config.inputs.items() if number.get(point.manual)],
            limits={name: number[node] for name, node in config.limits.items()},
            released=sorted(self._released),
        )

    def publish(self, record: Any) -> None:
        """Show a settled cycle on the operators' console, if the file has one."""
        if self._config.console or any(point.advice for point in self._config.inputs.values()):
            with suppress(DataError):  # the cycle's own reason says that the server is away
                self._read(())
                self._console.show_if_possible(record, self._gain(record))

    def review(self, proposal: Any) -> str | None:
        """Ask the operator about a move, if the file has a node ``accept``.

        Return "accepted", "declined" or why the advice lapsed, or None if nobody is asked.
        """
        if "accept" not in self._config.console:
            return None
        try:
            self._read(())
            answer = self._console.ask(proposal, self._gain(proposal))
            if not answer:
                return "it had no answer in time" if answer is None else "declined"
            return self._changed_load() or "accepted"
        except DataError as error:
            return f"the console failed ({str(error).rstrip('.')})"

    def _gain(self, record: Any) -> float:
        """What the model expects to gain at the optimum that a move is on its way to."""
        if not record.setpoints or None in (record.objective, record.optimum, self._process):
            return 0.0
        assert self._process is not None
        return -int(self._process.objective.sense) * float(record.optimum - record.objective)

    def _changed_load(self) -> str:
        """Name a disturbance that is no longer what the advice was worked out for."""
        tags = {} if self._process is None else self._process.disturbances
        for name, now in self._samples(tags.keys() & self.samples.keys()).items():
            then = self.samples[name]
            if then.fault:  # the loop has a value from elsewhere
                continue
            room = _NOISE * tags[name].noise(then.value) + MOVE * abs(then.value)
            if now.fault or abs(now.value - then.value) > room:
                return f"'{name}' {now.fault or f'has changed to {now.value:g}'}"
        return ""

    def write(self, setpoints: Mapping[str, float]) -> list[str]:
        """Write the setpoints together, and return the tags whose read-back agrees.

        Nothing is sent if the operator or the inputs have changed in a way that forbids the move
        since the last reading. A write is never repeated.
        """
        if not self._write:
            raise ModelError("This plant is advisory. Make it with write=True to send setpoints.")
        inputs, arrived = self._config.inputs, Arrived()
        require_known(setpoints, inputs, "input")
        try:
            values = self._prepared(setpoints)
        except DataError as error:
            arrived.why = f"nothing was sent: {str(error).rstrip('.')}"
            return arrived
        faults = {}
        try:
            statuses = self._session.write({inputs[tag].node: x for tag, x in values.items()})
            for tag in values:
                if not (status := statuses[inputs[tag].node]).is_good():
                    faults[tag] = f"was refused with {status_name(status)}"
        except DataError as error:  # it may have arrived all the same
            logger.warning("A write went unanswered: %s", error)
        faults |= self._read_back({tag: x for tag, (x, _) in values.items() if tag not in faults})
        arrived += [tag for tag in values if tag not in faults]
        arrived.why = listed(f"'{tag}' {fault}" for tag, fault in faults.items())
        self._written |= {tag: float(setpoints[tag]) for tag in arrived}
        self._since = time.monotonic()  # the plant gets a whole period to settle
        return arrived

    def _prepared(self, setpoints: Mapping[str, float]) -> dict[str, tuple[Any, str]]:
        """Look at the plant once more, and return each setpoint with its node's type."""
        inputs = self._config.inputs
        present, status = self._samples(inputs), self.status()
        if self._read_at is not None and (age := time.time() - self._read_at) > self._config.stale:
            raise DataError(f"the last reading is {age:.0f} s old, which is more than 'stale'")
        if not status.enabled:
            raise DataError("the operator has switched the optimiser off")
        for tag, now in present.items():
            then = self.samples.get(tag, now)
            if now.fault:
                raise DataError(f"'{tag}' {now.fault}")
            moved = not then.fault and not same(now.value, then.value, inputs[tag].tolerance)
            if moved and tag in setpoints:
                raise DataError(f"'{tag}' has been changed to {now.value:g} since it was read")
        nodes = [inputs[tag].node for tag in setpoints]
        kinds, data = self._session.read(nodes, "DataType"), self._session.read(nodes)
        values = {}
        for (tag, wanted), node in zip(setpoints.items(), nodes, strict=True):
            if tag in status.manual:
                raise DataError(f"'{tag}' is in manual")
            kind = type_of(kinds[node], data[node])
            if kind is None:
                raise DataError(f"the node of '{tag}' has no numeric type")
            try:
                values[tag] = (typed(float(wanted), kind, inputs[tag].tolerance), kind)
            except DataError as error:
                raise DataError(f"for '{tag}', {error}") from None
            start, room = present[tag].value, getattr(setpoints, "room", {}).get(tag)
            if room and type(values[tag][0]) is int:
                values[tag] = (typed(rounded(float(wanted), start, room), kind), kind)
            sent = values[tag][0]
            for side, limit in zip((-1, 1), status.bounds.get(tag, (None, None)), strict=True):
                edge = math.inf if limit is None else max(side * limit, side * start)
                if side * sent > edge and not same(side * sent, edge):
                    raise DataError(f"{sent:g} is beyond the operator's limit on '{tag}'")
        return values

    def _read_back(self, sent: Mapping[str, float]) -> dict[str, str]:
        """Wait for the read-backs to agree, and say what is wrong with those that do not."""
        deadline = time.monotonic() + self._config.timeout
        faults = dict.fromkeys(sent, "could not be read back, so it may have arrived after all")
        while faults:
            with suppress(DataError):
                for tag, now in self._connected(lambda: self._samples(faults)).items():
                    faults[tag] = now.fault or f"reads back as {now.value:g}"
                    agrees = same(now.value, sent[tag], self._config.inputs[tag].tolerance)
                    if agrees and not now.fault:
                        del faults[tag]
                        self.samples[tag] = now
            if not faults or time.monotonic() >= deadline:
                break
            time.sleep(min(0.2, self._config.timeout / 10))
        return faults


def _wait_until(moment: float) -> bool:
    """Sleep until a moment of the monotonic clock. Return False if it had passed already."""
    left = moment - time.monotonic()
    time.sleep(max(left, 0.0))
    return left > 0
