"""Show a loop's decisions on the operators' console, and take their answers from it."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

from pyomo_rto.errors import DataError, listed
from pyomo_rto.plants.opcua.config import Config
from pyomo_rto.plants.opcua.values import sample, status_name, typed

logger = logging.getLogger(__name__)

STATUSES = ("held", "moved", "advised", "proposed")
"""A status node that holds a number gets the place of the word in this list."""
_LONGEST = 255  # characters, which is what a string tag commonly holds
_POLL = 0.5  # seconds between looks at the buttons


class Console:
    """The nodes that an operator sees and presses.

    ``read`` and ``write`` reach the server, and ``types`` names each node's type.
    """

    def __init__(
        self,
        config: Config,
        types: Mapping[str, str | None],
        read: Callable[[Iterable[str]], dict[str, Any]],
        write: Callable[[Mapping[str, tuple[Any, str]]], dict[str, Any]],
    ) -> None:
        self._config, self._types, self._read, self._write = config, types, read, write
        self._down: set[str] = set()
        self._failing = False

    def _put(self, contents: Mapping[str, Any]) -> None:
        """Write to some nodes, each in its own type, and raise if any is refused."""
        values = {}
        for node, content in contents.items():
            kind = self._types.get(node) or "Double"
            if kind == "String":
                text = content if isinstance(content, str) else f"{content:.6g}"
                values[node] = text.encode(errors="replace").decode()[:_LONGEST], kind
            else:
                values[node] = typed(float(content), kind, 0.5), kind
        statuses = self._write(values).items() if values else ()
        if refused := [
            f"'{node}' with {status_name(x)}" for node, x in statuses if not x.is_good()
        ]:
            raise DataError(f"the server refused {listed(refused, 3)}")

    def show(self, record: Any, gain: float) -> None:
        """Publish a record. Without a move, each input's advice is its present value."""
        nodes, inputs = self._config.console, self._config.inputs
        numbered = self._types.get(nodes.get("status", "")) != "String"
        alarms = " ".join(map(str, record.alarms))
        contents = {
            "reason": record.reason,
            "gain": gain,
            "alarm": alarms
            if self._types.get(nodes.get("alarm", "")) == "String"
            else bool(alarms),
        }
        advice = (record.readings | record.setpoints).items()
        shown = {node: x for k, x in advice if k in inputs and (node := inputs[k].advice)}
        self._put(shown | {nodes[name]: x for name, x in contents.items() if name in nodes})
        if "status" in nodes:  # last, so that "proposed" never stands beside older advice
            status = STATUSES.index(record.status) if numbered else record.status
            self._put({nodes["status"]: status})

    def show_if_possible(self, record: Any, gain: float) -> None:
        """Publish a record. A failure is logged once, and holds nothing up."""
        try:
            self.show(record, gain)
            self._failing = False
        except DataError as error:
            if not self._failing:
                logger.warning("The console cannot be updated: %s", error)
            self._failing = True

    def _held_down(self, nodes: Collection[str]) -> set[str]:
        found = {node: sample(data) for node, data in self._read(nodes).items()}
        return {node for node in nodes if not found[node].fault and found[node].value}

    def pressed(self, nodes: Iterable[str]) -> set[str]:
        """Return the buttons that have been pressed since the last call, and reset them.

        One that cannot be reset, or that the control system holds down, counts only once.
        """
        nodes = list(nodes)
        down = self._held_down(nodes)
        new, self._down = down - self._down, (self._down - set(nodes)) | down
        with suppress(DataError):
            if down:
                self._put(dict.fromkeys(down, 0))
                self._down -= down - self._held_down(down)
        return new

    def ask(self, record: Any, gain: float) -> bool | None:
        """Show a proposal, and wait for it to be accepted or declined. None is no answer."""
        nodes, expiry = self._config.console, self._config.expiry
        buttons = [nodes[name] for name in ("accept", "decline") if name in nodes]
        end = time.monotonic() + expiry
        self.pressed(buttons)  # a press from before this advice is no answer to it
        self.show(record, gain)
        while (left := end - time.monotonic()) > 0:
            time.sleep(min(_POLL, expiry / 20, left))
            if answer := self.pressed(buttons):
                return nodes.get("decline") not in answer
        return None
