"""Put a simulated plant behind an OPC UA server on this computer, for rehearsal."""

# asyncua annotates its numbers with subclasses, and takes plain ones.
# mypy: disable-error-code="arg-type"

from __future__ import annotations

import asyncio
import hmac
import json
import logging
import math
import os
import socket
import time
from collections.abc import Callable
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import pandas as pd
from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.common.utils import ServiceError
from asyncua.crypto import cert_gen, uacrypto
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from pyomo_rto.errors import DataError
from pyomo_rto.plants.opcua.config import REHEARSAL, SHOWN
from pyomo_rto.process import Process
from pyomo_rto.process.simulation import Simulation

logger = logging.getLogger(__name__)

PASSWORD = "RTO_OPCUA_PASSWORD"
_USER = "rto"
_HOST = "127.0.0.1"
_LOCKSTEP = 30.0  # seconds for which a heartbeat shows that a loop sets the pace
_STATUSES = {
    "bad": ua.StatusCodes.BadSensorFailure,
    "uncertain": ua.StatusCodes.UncertainSensorNotAccurate,
}
_Type = ua.VariantType


class PlantServer:
    """Serves a plant's tags, with an operator's switch, limits, manual flags and faults to try.

    The plant takes one step for each heartbeat, so a rehearsal repeats a direct run. While there
    is no heartbeat, it takes one for each write of setpoints.
    """

    def __init__(self, process: Process, plant: Any, period: float, secure: Path | None) -> None:
        self._process, self._plant, self._period, self._secure = process, plant, period, secure
        if secure is not None and not os.environ.get(PASSWORD):
            raise DataError(f"Set the environment variable {PASSWORD} to a password first.")
        self._tags = [name for name, tag in process.tags.items() if tag.role != "parameter"]
        problem = Simulation(process)
        self._limits = {side.name: problem.bound_of(side) for side in problem.sides}
        self._reading: Any = {}
        self._seen = False
        self._beat = -math.inf
        self._nodes: dict[str, Any] = {}
        self._kinds: dict[str, Any] = {}

    async def serve(self, port: int, ready: Callable[[str], None]) -> None:
        """Run until cancelled. ``ready`` gets the address once clients can connect."""
        self._step()
        server = self._server = Server(user_manager=self)
        await server.init()
        server.set_server_name("pyomo-rto rehearsal plant")
        server.set_endpoint(f"opc.tcp://{_HOST}:{port}")
        await server.set_application_uri("urn:pyomo-rto:server")
        await self._set_security()
        await self._add_nodes(await server.register_namespace(REHEARSAL))
        await self._publish()
        server.subscribe_server_callback(CallbackType.PostWrite, self._written)
        try:
            await server.start()
        except OSError:
            raise DataError(f"The port {port} is taken or not allowed; choose another.") from None
        try:
            assert server.bserver is not None
            server.set_endpoint(f"opc.tcp://{_HOST}:{server.bserver.port}")
            ready(server.endpoint.geturl())
            while True:
                await asyncio.sleep(min(max(self._period, 0.1), 1.0))
                await self._publish()
        finally:
            await server.stop()

    def get_user(self, server: Any, username: Any = None, password: Any = None, **_: Any) -> Any:
        """Tell asyncua who may sign in."""
        if self._secure is not None:
            right = hmac.compare_digest((password or "").encode(), os.environ[PASSWORD].encode())
            if username != _USER or not right:
                return None
        return User(role=UserRole.User)

    async def _set_security(self) -> None:
        server, folder, kinds = self._server, self._secure, ua.SecurityPolicyType
        if folder is None:
            server.set_security_policy([kinds.NoSecurity])
            server.set_identity_tokens([ua.AnonymousIdentityToken])
            return
        folder.mkdir(parents=True, exist_ok=True)
        for side in ("server", "client"):
            _make_certificate(folder, side)
        await server.load_certificate(folder / "server.der")
        await server.load_private_key(folder / "server-key.pem")
        trusted = await uacrypto.load_certificate(folder / "client.der")

        async def validate(certificate: Any, description: Any) -> None:
            if certificate != trusted:
                raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

        server.set_certificate_validator(validate)
        server.set_identity_tokens([ua.UserNameIdentityToken])
        modern = ("Basic256Sha256", "Aes")
        server.set_security_policy([kind for kind in kinds if kind.name.startswith(modern)])

    async def _add_nodes(self, namespace: int) -> None:
        root = await self._server.nodes.objects.add_folder(namespace, "Plant")

        async def add(name: str, start: Any, kind: Any, writable: bool = True) -> None:
            node = await root.add_variable(
                ua.NodeId(name, namespace), ua.QualifiedName(name, namespace), start, kind
            )
            await node.set_writable(writable)
            self._nodes[name], self._kinds[name] = node, kind

        await add("Heartbeat", 0, _Type.UInt16)
        await add("Enabled", True, _Type.Boolean)
        for name in ("Status", "Reason", "Alarm"):
            await add(f"Console.{name}", "", _Type.String)
        await add("Console.Gain", 0.0, _Type.Double)
        for name in ("Accept", "Decline"):
            await add(f"Console.{name}", False, _Type.Boolean)
        for name, value in self._limits.items():
            await add(f"{name}.Limit", value, _Type.Double)
        for name in self._tags:
            tag = self._process.tags[name]
            await add(f"{name}.Fault", "", _Type.String)
            await add(
                f"{name}.PV", 0.0, _Type.Float if tag.role == "input" else _Type.Double, False
            )
            if tag.role == "input":
                start = float(self._reading.get(name, 0.0))
                if tag.component.is_variable_type() and tag.component.is_binary():
                    await add(f"{name}.SP", start > 0.5, _Type.Boolean)
                else:
                    await add(f"{name}.SP", start, _Type.Float)
                for side, limit in zip(("Lower", "Upper"), tag.own_limits(), strict=True):
                    await add(f"{name}.{side}", min(max(limit, -1e30), 1e30), _Type.Double)
                await add(f"{name}.Manual", False, _Type.Boolean)
                await add(f"{name}.Release", False, _Type.Boolean)
                await add(f"{name}.Advice", start, _Type.Double)

    def _step(self) -> None:
        try:
            reading = self._plant.read()
            self._reading = dict(reading.iloc[-1] if isinstance(reading, pd.DataFrame) else reading)
        except Exception as error:
            if not self._nodes:
                raise
            logger.warning("The simulated plant failed, so its sensors are bad: %s", error)
            self._reading = {k: x for k, x in self._reading.items() if k in self._process.inputs}

    async def _publish(self) -> None:
        for name in self._tags:
            fault = await self._nodes[f"{name}.Fault"].read_value()
            number, node = self._reading.get(name), f"{name}.PV"
            if not isinstance(number, (int, float)) or not math.isfinite(number):
                number, fault = 0.0, "bad"
            if fault != "stale":
                now = datetime.now(timezone.utc)
                status = ua.StatusCode(_STATUSES.get(fault, ua.StatusCodes.Good))
                data = ua.DataValue(ua.Variant(float(number), self._kinds[node]), status, now, now)
                await self._server.write_attribute_value(self._nodes[node].nodeid, data)

    async def _written(self, event: Any, dispatcher: Any) -> None:
        if not event.is_external:
            return
        setpoints, beat = {}, False
        for item, status in zip(
            event.request_params.NodesToWrite, event.response_params, strict=True
        ):
            name, _, part = str(item.NodeId.Identifier).rpartition(".")
            given = item.Value.Value.Value
            if not status.is_good() or given is None:
                continue
            beat |= part == "Heartbeat"
            if part == "SP" and await self._nodes[f"{name}.Fault"].read_value() != "stuck":
                setpoints[name] = float(given)
            if part == "Fault" and name in self._process.inputs:
                await self._nodes[f"{name}.SP"].set_writable(given != "locked")
        if setpoints:
            try:
                self._plant.write(setpoints)
                self._reading |= setpoints
                self._seen = True
            except Exception as error:
                logger.warning("The simulated plant refused %s: %s", setpoints, error)
        paced = time.monotonic() - self._beat < _LOCKSTEP + 2 * self._period
        if (beat and self._seen) or (setpoints and not paced):
            self._step()
        if beat:
            self._beat, self._seen = time.monotonic(), True
        await self._publish()

    def plant_file(self, url: str, folder: Path, *, ask: bool = False) -> str:
        """Return the TOML that describes this server, for a file in ``folder``.

        With ``ask``, each move waits for the operator to accept it.
        """

        def node(name: str) -> str:
            return _quoted(f"nsu={REHEARSAL};s={name}")

        lines = [f"url = {_quoted(url)}", f"period = {self._period}"]
        lines += [f"heartbeat = {node('Heartbeat')}", f"enabled = {node('Enabled')}"]
        if self._secure is not None:
            files = {"certificate": "client.der", "private_key": "client-key.pem"}
            lines += ["", "[security]", f'username = "{_USER}"', f'password_env = "{PASSWORD}"']
            for key, name in (files | {"server_certificate": "server.der"}).items():
                lines.append(f"{key} = {_quoted(os.path.relpath(self._secure / name, folder))}")
        names = [*SHOWN, *["accept", "decline"] * ask]
        lines += ["", "[console]", *(f"{k} = {node(f'Console.{k.title()}')}" for k in names)]
        if self._limits:
            lines += ["", "[limits]  # take the mark off a line to let the operator set that limit"]
            lines += [f"# {_quoted(name)} = {node(f'{name}.Limit')}" for name in self._limits]
        parts = {"node": "SP", "readback": "PV", "lower": "Lower", "upper": "Upper"}
        parts |= {"manual": "Manual", "release": "Release", "advice": "Advice"}
        for name in self._process.inputs:
            lines += ["", f"[inputs.{_quoted(name)}]"]
            lines += [f"{key} = {node(f'{name}.{part}')}" for key, part in parts.items()]
        for section in ("measurements", "disturbances"):
            if tags := getattr(self._process, section):
                lines += ["", f"[{section}]", *(f"{_quoted(k)} = {node(f'{k}.PV')}" for k in tags)]
        return "\n".join([*lines, ""])


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")


def _make_certificate(folder: Path, side: str) -> None:
    certificate, key_file = folder / f"{side}.der", folder / f"{side}-key.pem"
    if certificate.exists() or key_file.exists():
        return
    key = cert_gen.generate_private_key()
    names = [
        x509.UniformResourceIdentifier(f"urn:pyomo-rto:{side}"),
        x509.DNSName(socket.gethostname()),
    ]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    made = cert_gen.generate_self_signed_app_certificate(key, f"pyomo-rto {side}", {}, names, uses)
    key_file.touch(0o600)
    key_file.write_bytes(cert_gen.dump_private_key_as_pem(key))
    certificate.write_bytes(uacrypto.der_from_x509(made))
