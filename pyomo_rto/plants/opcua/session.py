"""A blocking OPC UA session. Its own thread keeps the channel alive while the loop solves."""

# asyncua annotates its numbers with subclasses, and takes plain ones.
# mypy: disable-error-code="arg-type"

from __future__ import annotations

import asyncio
import errno
import logging
import os
import socket
import threading
from collections.abc import Coroutine, Iterable, Mapping
from contextlib import suppress
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from pyomo_rto.errors import DataError
from pyomo_rto.plants.opcua.config import NODE, POLICIES, Config
from pyomo_rto.plants.opcua.values import status_name

logger = logging.getLogger(__name__)

_MOST_READ = f"i={ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead}"
_MOST_WRITTEN = f"i={ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite}"
_SIGN_IN = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignatureInvalid")
_TRUST = ("BadCertificate", "BadSecurityChecksFailed", "BadApplicationSignatureInvalid")


def _holds_no_password(record: logging.LogRecord) -> bool:
    arguments = record.args if isinstance(record.args, tuple) else ()
    return not any(isinstance(argument, ua.ActivateSessionRequest) for argument in arguments)


# At the level DEBUG, asyncua logs each request whole. Its warnings repeat what we raise.
logging.getLogger("asyncua.client.ua_client.UASocketProtocol").addFilter(_holds_no_password)
logging.getLogger("asyncua").addHandler(logging.NullHandler())


class Session:
    """Reads and writes nodes by their ids in text. Every failure is a ``DataError``."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._client: Any = None
        self.namespaces: list[str] = []
        self._first: list[str] = []
        self._most: dict[str, int] = {}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="opcua", daemon=True)
        self._thread.start()
        if config.security.username and config.security.mode != "SignAndEncrypt":
            logger.warning("Without the mode SignAndEncrypt the password may travel in the clear.")

    @property
    def connected(self) -> bool:
        """Whether the last request went through."""
        return self._client is not None

    def connect(self) -> None:
        """Sign in afresh. Namespaces are looked up again, since a restart may renumber them."""
        self._run(self._connect(), "cannot be reached")

    def read(self, nodes: Iterable[str], attribute: str = "Value") -> dict[str, Any]:
        """Return a ``DataValue`` for each node, whatever its status."""
        return self._run(self._read(list(dict.fromkeys(nodes)), attribute))  # type: ignore[no-any-return]

    def write(self, values: Mapping[str, tuple[Any, str]]) -> dict[str, Any]:
        """Write a (value, type's name) to each node, in as few requests as the server allows."""
        return self._run(self._write(values))  # type: ignore[no-any-return]

    def close(self) -> None:
        """Sign out, and end the thread."""
        with suppress(Exception):
            done = asyncio.run_coroutine_threadsafe(self._end(), self._loop)
            if threading.current_thread() is not self._thread:
                done.result(3 * self._config.timeout)
                self._thread.join(self._config.timeout)
                self._loop.close()

    async def _end(self) -> None:
        await self._drop()
        self._loop.call_later(0.01, self._loop.stop)

    def _run(self, work: Coroutine[Any, Any, Any], failure: str = "does not answer") -> Any:
        async def guarded() -> Any:
            try:
                return await work
            except Exception as error:
                await self._drop()
                if isinstance(error, DataError):
                    raise
                raise DataError(self._explain(error, failure)) from None

        future = asyncio.run_coroutine_threadsafe(guarded(), self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C

    def _explain(self, error: BaseException, failure: str) -> str:
        server, security = f"The OPC UA server at {self._config.url}", self._config.security
        while error.__cause__ is not None and type(error) is Exception:
            error = error.__cause__
        if isinstance(error, ua.UaStatusCodeError):
            code = status_name(ua.StatusCode(error.code))
            if code.startswith(_SIGN_IN):
                who = f"the user '{security.username}' or the password" if security.username else ""
                return f"{server} refused {who or 'to let us in without a user name'} ({code})."
            if code.startswith(_TRUST) and security.files:
                return self._untrusted(code)
            return f"{server} {failure} ({code})."
        if isinstance(error, (TimeoutError, asyncio.TimeoutError)):
            return f"{server} {failure} (nothing came within {self._config.timeout:g} s)."
        if isinstance(error, OSError) and error.errno:
            return f"{server} {failure} ({_socket_fault(error)})."
        return f"{server} {failure} ({str(error).rstrip('.') or type(error).__name__})."

    def _untrusted(self, sign: str) -> str:
        ours = self._config.security.files["certificate"]
        return (
            f"The OPC UA server at {self._config.url} refused the certificate '{ours}' ({sign}); "
            "have it added to the server's trusted certificates."
        )

    async def _drop(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with suppress(Exception):
                await asyncio.wait_for(client.disconnect(), self._config.timeout)
            client.disconnect_socket()

    async def _connect(self) -> None:
        await self._drop()
        config, security = self._config, self._config.security
        client = Client(config.url, config.timeout, watchdog_intervall=max(5.0, config.timeout))
        client.name = client.description = "pyomo-rto"
        client.session_timeout = 60_000  # a killed loop's session soon frees its place
        if security.username:
            client.set_user(security.username)
            client.set_password(_secret(security.password_env, "password_env"))
        await self._secure(client)
        try:
            await client.connect()
        except (AssertionError, ConnectionError):
            # The server has just listed its endpoints, so it is there. Some refuse a secure
            # channel by hanging up, or with a fault that asyncua fails to parse.
            client.disconnect_socket()
            if not security.files:
                raise
            raise DataError(self._untrusted("it opened no secure channel")) from None
        self._client = client
        self.namespaces = await client.get_namespace_array()
        self._first = self._first or self.namespaces
        for node in (_MOST_READ, _MOST_WRITTEN):
            limit = (await self._read([node], "Value"))[node].Value.Value
            self._most[node] = limit if isinstance(limit, int) else 0

    def _batches(self, items: list[Any], limit: str) -> list[list[Any]]:
        """Split a request as one of the server's limits demands. A limit of 0 is none."""
        size = self._most.get(limit) or len(items) or 1
        return [items[start : start + size] for start in range(0, len(items), size)]

    async def _secure(self, client: Any) -> None:
        security, url = self._config.security, self._config.url
        name = "None" if security.mode == "None" else security.policy
        mode = ua.MessageSecurityMode["None_" if security.mode == "None" else security.mode]
        credentials = await self._credentials() if security.files else None
        endpoints = await client.connect_and_get_server_endpoints()
        offers = {(e.SecurityPolicyUri.rpartition("#")[2], e.SecurityMode): e for e in endpoints}
        if (name, mode) not in offers:
            known = ", ".join(f"{policy} with {kind.name.rstrip('_')}" for policy, kind in offers)
            raise DataError(
                f"The OPC UA server at {url} does not offer the policy {name} with the mode "
                f"{security.mode}; under [security], choose from {known}."
            )
        if credentials is None:
            return
        ours, key, theirs = credentials
        if not (offers[name, mode].ServerCertificate or b"").startswith(theirs):
            raise DataError(
                f"The OPC UA server at {url} shows another certificate than "
                f"'{security.files['server_certificate']}', so it is not trusted."
            )
        with suppress(x509.ExtensionNotFound, IndexError):
            names = ours.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
        policy = getattr(security_policies, f"SecurityPolicy{POLICIES[name]}")
        await client.set_security(policy, uacrypto.der_from_x509(ours), key, None, theirs, mode)

    async def _credentials(self) -> tuple[Any, bytes, bytes]:
        """Our certificate, and in DER our key and the server's certificate."""
        security, loaded = self._config.security, {}
        variable = security.key_password_env
        password = _secret(variable, "key_password_env").encode() if variable else None
        for role, path in security.files.items():
            try:
                content = path.read_bytes()
                form = "pem" if b"-----BEGIN" in content else "der"
                if role == "private_key":
                    loaded[role] = await uacrypto.load_private_key(content, password, form)
                else:
                    loaded[role] = await uacrypto.load_certificate(content, form)
            except (OSError, TypeError, ValueError):
                hint = "; if it is encrypted, check key_password_env" * (role == "private_key")
                raise DataError(
                    f"'{path}' cannot be read as a {role.replace('_', ' ')} in PEM or DER{hint}."
                ) from None
        ours, key, theirs = loaded.values()
        if key.public_key() != ours.public_key():
            raise DataError(
                f"The key '{security.files['private_key']}' does not belong to the certificate "
                f"'{security.files['certificate']}'."
            )
        plain = (serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        return (
            ours,
            key.private_bytes(serialization.Encoding.DER, *plain),
            uacrypto.der_from_x509(theirs),
        )

    def node_id(self, text: str) -> Any:
        """The node's id, or the null id, which no server knows, if there can be no such node."""
        parts = NODE.fullmatch(text)
        assert parts is not None
        with suppress(ValueError, ua.UaError):
            uri, (kind, name) = parts["uri"], parts["name"].split("=", 1)
            index = int(parts["index"] or 0)
            if 1 < index < len(self._first):  # 0 and 1 are fixed, but a restart may swap the rest
                moved = self.namespaces[index : index + 1] != [self._first[index]]
                uri = self._first[index] if moved else None
            if uri:
                index = self.namespaces.index(uri)
            if index < 2**16 and kind == "s":
                return ua.NodeId(name, index, ua.NodeIdType.String)
            if index < 2**16 and (kind != "i" or int(name) < 2**32):
                return ua.NodeId.from_string(f"ns={index};{kind}={name}")
        return ua.NodeId()

    def _live(self) -> Any:
        if self._client is None:
            raise ConnectionError("the connection was lost")
        return self._client.uaclient

    async def _read(self, nodes: list[str], attribute: str) -> dict[str, Any]:
        found = []
        for batch in self._batches(nodes, _MOST_READ):
            request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both)
            request.NodesToRead = [
                ua.ReadValueId(self.node_id(node), ua.AttributeIds[attribute]) for node in batch
            ]
            found += await self._live().read(request)
        return dict(zip(nodes, found, strict=True))

    async def _write(self, values: Mapping[str, tuple[Any, str]]) -> dict[str, Any]:
        results = []
        for batch in self._batches(list(values), _MOST_WRITTEN):
            # Many servers refuse a write that carries a status or a time stamp.
            data = [
                ua.DataValue(ua.Variant(x, ua.VariantType[kind]), StatusCode=None)
                for x, kind in map(values.__getitem__, batch)
            ]
            ids = [self.node_id(node) for node in batch]
            results += await self._live().write_attributes(ids, data, ua.AttributeIds.Value)
        return dict(zip(values, results, strict=True))


def _secret(variable: str | None, setting: str) -> str:
    # The name is not repeated here: it may be the password itself, put there by mistake.
    if not os.environ.get(variable or ""):
        raise DataError(f"The environment variable that security.{setting} names is not set.")
    return os.environ[variable or ""]


def _socket_fault(error: OSError) -> str:
    """Say what a socket's error means, on any system.

    asyncio's own text is often only "Connect call failed". ``os.strerror`` knows neither Winsock's
    numbers nor those of a failed look-up, which are positive on Windows and macOS.
    """
    if isinstance(error, socket.gaierror):
        return "the host's name is not known"
    kinds = {
        ConnectionRefusedError: "connection refused",
        ConnectionResetError: "connection reset by peer",
        ConnectionAbortedError: "connection aborted",
        BrokenPipeError: "broken pipe",
        PermissionError: "permission denied",
    }
    routes = {errno.EHOSTUNREACH: "no route to host", errno.ENETUNREACH: "network is unreachable"}
    known = kinds.get(type(error)) or routes.get(error.errno or 0)
    return known or (error.strerror or str(error)).rstrip(".")
