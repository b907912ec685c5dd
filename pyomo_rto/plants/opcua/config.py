"""Read the TOML file that maps tags to nodes."""

from __future__ import annotations

import codecs
import math
import re
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pyomo_rto.errors import DataError, suggestion

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

POLICIES = {
    "Basic256Sha256": "Basic256Sha256",
    "Aes128_Sha256_RsaOaep": "Aes128Sha256RsaOaep",
    "Aes256_Sha256_RsaPss": "Aes256Sha256RsaPss",
}
REHEARSAL = "urn:pyomo-rto:plant"  # the namespace of the server that simulates a plant
_MODES = ("SignAndEncrypt", "Sign", "None")
_SECTIONS = ("inputs", "measurements", "disturbances")
_TOP = ("url", "period", "sample", "stale", "timeout", "heartbeat", "enabled", "security")
_TABLES = ("limits", "console")
SHOWN, BUTTONS = ("status", "reason", "gain", "alarm"), ("accept", "decline")
_INPUT = ("node", "stale", "readback", "tolerance", "lower", "upper", "manual", "advice", "release")
_KEYS = {
    "inputs": _INPUT,
    "measurements": (*_INPUT[:2], "sample_time", "release"),
    "disturbances": _INPUT[:2],
}
SOURCE = "source"  # as a sample_time: the value's own source time is that of its sample
_FILES = ("certificate", "private_key", "server_certificate")
_SECURITY = ("mode", "policy", *_FILES, "key_password_env", "username", "password_env")
_LARGEST = 4_000_000
_LONGEST = 1e7  # seconds
NODE = re.compile(
    r"(?:ns=(?P<index>\d{1,5});|nsu=(?P<uri>[^;]+);)?"
    r"(?P<name>i=\d{1,10}|s=.+|g=[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}|b=\S+)",
    re.DOTALL,
)


@dataclass(frozen=True)
class TagNodes:
    """One tag's nodes. It is read at ``readback``, and an input is written at ``node``."""

    node: str
    readback: str
    stale: float
    tolerance: float = 0.0
    lower: str | None = None
    upper: str | None = None
    manual: str | None = None
    advice: str | None = None
    release: str | None = None
    sample_time: str | None = None
    is_measurement: bool = False


@dataclass(frozen=True)
class Security:
    """How to sign in. Of a password it holds only the name of an environment variable."""

    mode: str = "None"
    policy: str = "Basic256Sha256"
    files: dict[str, Path] = field(default_factory=dict)
    key_password_env: str | None = None
    username: str | None = None
    password_env: str | None = None


@dataclass(frozen=True)
class Config:
    """A checked plant file. ``points`` has every tag, and ``inputs`` those that may be written."""

    path: Path
    url: str
    period: float
    sample: float | None
    stale: float
    timeout: float
    heartbeat: str | None
    enabled: str | None
    security: Security
    points: dict[str, TagNodes]
    inputs: dict[str, TagNodes]
    limits: dict[str, str] = field(default_factory=dict)
    console: dict[str, str] = field(default_factory=dict)
    expiry: float = 0.0

    def controls(self) -> dict[str, str]:
        """Return the operator's nodes, by what a message calls them."""
        found = {"the on/off tag": self.enabled}
        for tag, point in self.inputs.items():
            found[f"the lower limit of '{tag}'"] = point.lower
            found[f"the upper limit of '{tag}'"] = point.upper
            found[f"the manual flag of '{tag}'"] = point.manual
        found |= {f"the value of the limit '{name}'": node for name, node in self.limits.items()}
        return {what: node for what, node in found.items() if node}

    def panel(self) -> dict[str, str]:
        """Return the nodes that are written for the operator to see, or reset after a press."""
        found: dict[str, Any] = {f"the console's '{k}'": node for k, node in self.console.items()}
        for tag, point in self.points.items():
            found[f"the advice for '{tag}'"] = point.advice
            found[f"the release of '{tag}'"] = point.release
        return {what: node for what, node in found.items() if node}

    def sample_times(self) -> dict[str, str]:
        """Return the nodes that say when a sample was taken, by tag."""
        found = {tag: point.sample_time for tag, point in self.points.items()}
        return {tag: node for tag, node in found.items() if node and node != SOURCE}

    def check_writes(self, identity: Callable[[str], Any] = str) -> None:
        """Raise if a written node has another job. ``identity`` sees through a node's spelling."""
        written = {f"'{tag}'": point.node for tag, point in self.inputs.items()}
        written |= {"the heartbeat": self.heartbeat} if self.heartbeat else {}
        written |= self.panel()
        uses = [*self.controls().items(), *written.items()]
        uses += [(f"'{tag}'", point.readback) for tag, point in self.points.items()]
        uses += [(f"the sample time of '{k}'", node) for k, node in self.sample_times().items()]
        users: dict[Any, list[str]] = {}
        for what, node in uses:
            users.setdefault(identity(node), []).append(what)
        for what, node in reversed(written.items()):
            if others := [other for other in users[identity(node)] if other != what]:
                raise DataError(f"{what} is written to '{node}', which is also {others[0]}.")


class _Table:
    """One table of the file, with its keys checked."""

    def __init__(self, content: Any, where: str, keys: Collection[str] | None) -> None:
        if not isinstance(content, dict):
            raise DataError(f"{where} must be a table.")
        self.content, self.prefix = content, f"{where}." if where else ""
        for key in content if keys is not None else ():
            if key == "password":
                raise DataError(
                    "a password does not belong here; put it in an environment variable, and "
                    "name that in security.password_env."
                )
            if keys is not None and key not in keys:
                hint = suggestion(key, keys)
                if where.startswith(_SECTIONS):
                    hint += " A tag with a dot in its name needs quotes."
                raise DataError(f"there is no setting '{self.prefix}{key}'. {hint}")

    def text(self, key: str, choices: Collection[str] = (), *, needed: bool = False) -> Any:
        given = self.content.get(key)
        if given is None and needed:
            raise DataError(f"'{self.prefix}{key}' is missing.")
        if given is not None and (not isinstance(given, str) or not given.strip()):
            raise DataError(f"'{self.prefix}{key}' must be some text in quotes.")
        if given is not None and choices and given not in choices:
            raise DataError(f"'{self.prefix}{key}' is {given!r}. {suggestion(given, choices)}")
        return given

    def node(self, key: str, *, needed: bool = False) -> Any:
        given = self.content.get(key)
        if given is None:
            return self.text(key, needed=needed)
        if not isinstance(given, str) or not NODE.fullmatch(given.strip()):
            raise DataError(
                f"'{self.prefix}{key}' is {given!r}, which is no node id such as "
                "'ns=2;s=FIC101.SP' or 'ns=3;i=1204'."
            )
        return given.strip()

    def number(self, key: str, default: Any = None, *, most: float = _LONGEST) -> Any:
        given = self.content.get(key, default)
        if given is not None and (type(given) not in (int, float) or not 0 < given <= most):
            limit = f" and at most {most:g}" if most < 1e300 else ""
            raise DataError(f"'{self.prefix}{key}' must be a number above 0{limit}, not {given!r}.")
        return given


def read_config(path: Any) -> Config:
    """Return a plant file's content, or raise ``DataError`` for its first mistake."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no plant file '{path}'.")
    try:
        return _config(path, _Table(_parsed(path), "", _TOP + _SECTIONS + _TABLES))
    except DataError as error:
        raise DataError(f"In '{path}', {error}") from None


def _parsed(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _LARGEST:
        raise DataError(f"there are more than the {_LARGEST:,} bytes that a plant file may have.")
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise DataError(f"line {line} is not UTF-8; save the file in that encoding.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(f"the TOML is not valid: {error}.") from None


def _config(path: Path, top: _Table) -> Config:
    url, period = _url(top.text("url", needed=True).strip()), top.number("period")
    if period is None:
        raise DataError("'period', the seconds from one cycle to the next, is missing.")
    sample = top.number("sample", most=period)
    if sample and period / sample > 1e5:
        raise DataError("'sample' gives more than the 100,000 samples that a cycle may have.")
    stale = top.number("stale", max(60, 5 * period), most=math.inf)
    groups: dict[str, dict[str, TagNodes]] = {}
    for section in _SECTIONS:
        entries = _Table(top.content.get(section, {}), section, None).content
        if twice := [tag for tag in entries if any(tag in group for group in groups.values())]:
            raise DataError(f"the tag '{twice[0]}' is in two sections.")
        groups[section] = {tag: _point(section, tag, x, stale) for tag, x in entries.items()}
    limits = _Table(top.content.get("limits", {}), "limits", None)
    console = _Table(top.content.get("console", {}), "console", (*SHOWN, *BUTTONS, "expiry"))
    if "decline" in console.content:
        console.node("accept", needed=True)
    config = Config(
        path,
        url,
        period,
        sample,
        stale,
        top.number("timeout", 4.0),
        top.node("heartbeat"),
        top.node("enabled"),
        _security(top.content["security"], path.parent)
        if "security" in top.content
        else Security(),
        {tag: point for group in groups.values() for tag, point in group.items()},
        groups["inputs"],
        {name: limits.node(name) for name in limits.content},
        {name: console.node(name) for name in (*SHOWN, *BUTTONS) if name in console.content},
        # A move that is older than `stale` would not be sent, so advice must expire before that.
        console.number("expiry", min(period, stale) / 2, most=min(stale, _LONGEST)),
    )
    if not config.points:
        raise DataError("there are no tags; list them under [inputs] and [measurements].")
    config.check_writes()
    return config


def _url(url: str) -> str:
    if "@" in url:
        raise DataError("'url' must hold no user name or password; use [security] for those.")
    try:
        parts = urlsplit(url)
        if parts.scheme == "opc.tcp" and parts.hostname and parts.port:
            return url
    except ValueError:
        pass
    raise DataError(f"'url' is {url!r}, which is no address such as 'opc.tcp://127.0.0.1:4840'.")


def _point(section: str, tag: str, entry: Any, stale: float) -> TagNodes:
    if not isinstance(entry, dict):
        entry = {"node": _Table({tag: entry}, section, None).node(tag)}
    table = _Table(entry, f"{section}.{tag}", _KEYS[section])
    taken = SOURCE if entry.get("sample_time") == SOURCE else table.node("sample_time")
    node = table.node("node", needed=True)
    return TagNodes(
        node,
        table.node("readback") or node,
        table.number("stale", math.inf if section == "inputs" or taken else stale, most=math.inf),
        table.number("tolerance", most=sys.float_info.max) or 0.0,
        lower=table.node("lower"),
        upper=table.node("upper"),
        manual=table.node("manual"),
        advice=table.node("advice"),
        release=table.node("release"),
        sample_time=taken,
        is_measurement=section == "measurements",
    )


def _security(content: Any, folder: Path) -> Security:
    table = _Table(content, "security", _SECURITY)
    mode, files = table.text("mode", _MODES) or _MODES[0], {}
    if mode == "None" and "server_certificate" in content:
        raise DataError(
            "'security.server_certificate' cannot be checked with the mode None; choose the mode "
            "Sign or SignAndEncrypt, or remove it."
        )
    for key in _FILES if mode != "None" else ():
        files[key] = folder / Path(table.text(key, needed=True)).expanduser()
        if not files[key].is_file():
            raise DataError(f"'security.{key}' is '{files[key]}', and there is no such file.")
    username = table.text("username", needed="password_env" in content)
    names = [table.text("key_password_env"), table.text("password_env", needed=bool(username))]
    if not all(name is None or name.isidentifier() for name in names):
        raise DataError("a setting that ends in _env takes the name of an environment variable.")
    policy = table.text("policy", POLICIES) or Security.policy
    return Security(mode, policy, files, names[0], username, names[1])
