"""Start ``pyomo-rto serve`` in a process of its own, and play its operator."""

from __future__ import annotations

import os
import re
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyomo_rto.plants.opcua.config import read_config

COMMAND = [sys.executable, "-c", "import sys, pyomo_rto.cli as c; sys.exit(c.main())"]


class Rehearsal:
    """A served case file. ``config`` is its plant file, and ``options`` go to the command."""

    def __init__(
        self, case: Path, folder: Path, *options: str, env: Mapping[str, str] | None = None
    ) -> None:
        self.config, self.port = folder / "plant.toml", 0
        self._command = [*COMMAND, "serve", str(case), "--config", str(self.config), *options]
        self._env = {**os.environ, **(env or {})}
        self._session: Any = None
        self.start()

    def start(self) -> None:
        """Start the server, on the same port as before if there was one."""
        self.child = subprocess.Popen(
            [*self._command, "--port", str(self.port)],
            stdout=subprocess.PIPE,
            env=self._env,
            text=True,
        )
        for line in self.child.stdout or ():
            if found := re.match(r"Serving at \S+:(\d+)", line):
                self.port = int(found[1])
                return
        raise RuntimeError(f"The server ended with the status {self.child.wait()}.")

    def stop(self, *, kill: bool = False) -> int:
        """End the server, and return its exit status."""
        if self._session is not None:
            self._session.close()
            self._session = None
        (self.child.kill if kill else self.child.terminate)()
        self.child.communicate()
        return self.child.returncode

    def __enter__(self) -> Rehearsal:
        return self

    def __exit__(self, *exception: object) -> None:
        if self.child.returncode is None:
            self.stop()

    def _operator(self, name: str) -> tuple[Any, str]:
        from pyomo_rto.plants.opcua.session import Session

        if self._session is None:
            self._session = Session(read_config(self.config))
            self._session.connect()
        return self._session, f"nsu=urn:pyomo-rto:plant;s={name}"

    def __getitem__(self, name: str) -> Any:
        session, node = self._operator(name)
        return session.read([node])[node].Value.Value

    def __setitem__(self, name: str, value: Any) -> None:
        session, node = self._operator(name)
        kind = session.read([node])[node].Value.VariantType.name
        session.write({node: (value, kind)})[node].check()
