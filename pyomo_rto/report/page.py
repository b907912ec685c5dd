"""Lay a history out as one HTML page that needs no other file."""

from __future__ import annotations

import base64
import hashlib
import json
import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_rto.errors import DataError, counted, listed, money
from pyomo_rto.loop import History, health, service
from pyomo_rto.loop.audit import Audit
from pyomo_rto.report.charts import Charts
from pyomo_rto.report.digest import Digest, outcome

__all__ = ["Report"]

_ROWS = 50  # decisions in view at once
_PRICE_CHARTS = 6
_TRENDS = 24  # charts in a section; each takes a tenth of a second to draw
_EPISODES = 20


class Report:
    """A page for operators: what a loop earned, what it believed, and why it moved or held.

    A notebook shows it in place.

    Parameters
    ----------
    history : History or path
        A loop's history, or its run store. A loop may be writing to that.
    title
        The page's heading. The default is the model's name.
    audit : Audit, optional
        The audit of that history. The page then leads with the measured gain.

    Attributes
    ----------
    html : str
        The whole page. It loads nothing from anywhere.
    """

    def __init__(
        self,
        history: History | str | os.PathLike[str],
        *,
        title: str | None = None,
        audit: Audit | None = None,
    ) -> None:
        if not isinstance(history, History):
            history = History.load(history)
        if audit is not None and not isinstance(audit, Audit):
            raise DataError(f"audit= takes what rto.audit returns, not {type(audit).__name__}.")
        self.title = title or default_title(history)
        self.html = Page(history, audit).render(self.title)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the page, and return its path. An earlier one is replaced only by a whole page."""
        path = html_path(path)
        draft = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            draft.write_bytes(self.html.encode())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        return path

    def _repr_html_(self) -> str:
        frame = 'sandbox="allow-scripts" style="width:100%;height:48em;border:1px solid #ccc"'
        return (
            f'<iframe title="{escape(self.title)}" {frame} srcdoc="{escape(self.html)}"></iframe>'
        )

    def __repr__(self) -> str:
        return f"Report({self.title!r})"


def default_title(history: History) -> str:
    """Return a heading with the model's name, if it has one."""
    name = history.about.get("name", "unknown")
    return "Real-time optimisation" + f": {name}" * (name != "unknown")


def html_path(path: str | os.PathLike[str]) -> Path:
    """Return where a page can be saved, or raise. The ending keeps it off a store or a case."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise DataError(f"The report '{path}' must be a file that ends in .html.")
    if not path.parent.is_dir():
        raise DataError(f"There is no folder '{path.parent}' for the report.")
    return path


def _number(x: Any, digits: int = 6) -> str:
    if x is None or not math.isfinite(x):
        return "\N{EN DASH}"
    return f"{x:,.0f}" if 1e5 <= abs(x) < 1e12 else f"{x + 0.0:.{digits}g}"


def _latest(series: np.ndarray) -> float:
    known = series[~np.isnan(series)]
    return float(known[-1]) if known.size else math.nan


def _tag(name: str, content: Any, kind: str = "") -> str:
    """An element with text in it. All that comes from a run passes through here or ``escape``."""
    attribute = f' class="{escape(kind)}"' if kind else ""
    return f"<{name}{attribute}>{escape(str(content))}</{name}>"


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]], numeric: Sequence[int]) -> str:
    def line(cells: Sequence[Any], name: str) -> str:
        parts = (_tag(name, x, "number" * (j in numeric)) for j, x in enumerate(cells))
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(line(row, "td") for row in rows)
    head = line(header, "th")
    return f'<div class="wide"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _figures(images: Iterable[tuple[str, str]], layout: str = "charts") -> str:
    figures = (
        f'<figure>{_tag("figcaption", caption)}<img alt="{escape(caption)}" src="{image}"></figure>'
        for caption, image in images
    )
    return f'<div class="{layout}">{"".join(figures)}</div>'


class Page:
    """Lays out one history. A page with a ``version`` is live: it reloads when that changes."""

    def __init__(self, history: History, audit: Audit | None = None, version: str = "") -> None:
        self._audit, self._version = audit, version
        # A finished simulation has not stopped in any way that needs attention.
        self._stopped = health.stopped(history) if version or history.about.get("real") else None
        self.about, self.digest = history.about, Digest(history)
        self.charts = Charts(self.digest)
        self.goal = {"maximize": "Profit", "minimize": "Cost"}.get(
            self.about.get("sense", ""), "Objective"
        )

    def _label(self, tag: str) -> str:
        units = self.about.get("units", {}).get(tag)
        return f"{tag} ({units})" if units else tag

    def render(self, title: str) -> str:
        """Return the whole page."""
        style, script = (
            resources.files(__package__).joinpath(name).read_text("utf-8")
            for name in ("page.css", "page.js")
        )
        fingerprint = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        policy += f"script-src 'sha256-{fingerprint}'" + "; connect-src 'self'" * bool(
            self._version
        )
        body = _tag("p", "No cycle has been recorded yet.")
        if self.digest.size:
            sections = {
                "alarms": ("Alarms", self._alarms()),
                "money": ("Money and service", self._money()),
                "plan": ("Plan", self._plan()),
                "objective": (self.goal, self._objective()),
                "setpoints": ("Setpoints", self._setpoints()),
                "trends": ("Limits", self._trends()),
                "readings": ("Measurements and disturbances", self._readings()),
                "modes": ("Modes", self._modes()),
                "parameters": ("Parameters", self._parameters()),
                "meters": ("Suspect meters", self._meters()),
                "limits": ("Active limits", self._limits()),
                "decisions": ("Decisions", self._decisions()),
            }
            sections = {key: pair for key, pair in sections.items() if pair[1]}
            body = self._summary() + "".join(
                f'\n<section id="{key}"><h2>{heading}</h2>{content}</section>'
                for key, (heading, content) in sections.items()
            )
        if self._version:
            body = f'<p id="live" class="note" data-version="{escape(self._version)}"></p>{body}'
        body += f"\n<script>{script}</script>"
        page = (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"{_tag('title', title)}<style>{style}</style></head>\n"
            f"<body><main>{_tag('h1', title)}{body}</main></body></html>\n"
        )
        return page.encode(errors="replace").decode()

    def _summary(self) -> str:
        digest, last = self.digest, self.digest.last
        assert last is not None
        span = counted(digest.size, "cycle")
        times = [time for time in digest.times if time]
        if times and times[0].endswith(" s"):  # a simulation's seconds, which have no date
            span += (
                f", over {sum(digest.tally.time.values()) / 3600:.4g} h" * digest.durations.timed
            )
        elif times:
            span += f", from {times[0]} to {times[-1]}{digest.x_label.partition('time')[2]}"
        counts = Counter(digest.decisions.outcome).most_common()
        cards = [(f"latest {self.goal.lower()}", _number(_latest(digest.series("objective"))))]
        if (audit := self._audit) is not None:
            doubt = audit.interval[1] - audit.gain
            gain = f"{money(audit.gain, doubt)} \N{PLUS-MINUS SIGN} {money(doubt, doubt)}"
            cards.insert(0, ("gain" if audit.conclusive else "gain, not proven", gain))
        service_factor = digest.tally.service_factor(digest.durations.gap_time)
        cards += [
            ("service factor", f"{service_factor:.1%}"),
            ("alarms", str(len(self._standing()))),
        ]
        cards += [(name, f"{count:,}") for name, count in counts]
        tiles = "".join(f"<div>{_tag('dt', k)}{_tag('dd', x)}</div>" for k, x in cards)
        word = outcome(last)
        return (
            f'{_tag("p", span, "note")}<p class="latest">Last cycle ({last.cycle:d}) '
            f"{_tag('span', word, f'badge {word}')} {escape(last.reason)}</p><dl>{tiles}</dl>"
        )

    def _standing(self) -> list[Any]:
        last = self.digest.decisions.cycle[-1]
        standing = [episode.alarm for episode in self.digest.episodes if episode.last == last]
        return [*filter(None, [self._stopped]), *standing]

    def _alarms(self) -> str:
        now = "".join(
            f'<p class="alarm">{_tag("strong", alarm.cause)} {escape(alarm.action)}</p>'
            for alarm in self._standing()
        )
        last = self.digest.decisions.cycle[-1]
        past = [[e.first, e.last, e.alarm.cause] for e in self.digest.episodes if e.last != last]
        header = ["From cycle", "To cycle", "Alarms that have cleared"]
        return (now or _tag("p", "No alarm stands.")) + (
            _table(header, past[: -_EPISODES - 1 : -1], [0, 1]) if past else ""
        )

    def _money(self) -> str:
        digest, audit, parts = self.digest, self._audit, []
        unit = self.about.get("time_unit", 3600.0) if digest.durations.timed else 1.0
        losses = {cause: amount / unit for cause, amount in digest.tally.losses().items()}
        if audit is None:
            how = "For the measured gain, give the report the case file, or an audit."
            parts.append(_tag("p", how, "note"))
        else:
            losses = audit.losses
            parts += [_tag("p", line) for line in audit.headline()]
            parts += [_tag("p", remark, "note") for remark in audit.remarks]
            chart = self.charts.gain(audit.to_frame(), audit.interval)
            parts.append(_figures([("Gain over the baseline", chart)], "charts one"))
        times = digest.tally.time | {"stopped": digest.durations.gap_time}
        total, losses = sum(times.values()) or 1.0, service.largest_first(losses)
        causes = [*losses, *(state for state in times if times[state] and state not in losses)]
        largest = max(losses.values(), default=0.0)
        rows = [
            [
                cause,
                f"{times[cause] / total:.1%}" if cause in times else "",
                money(losses[cause], largest / 100) if cause in losses else "",
            ]
            for cause in causes
        ]
        header = ["Cause", "Share of the time", "Left on the table, by the loop's model"]
        parts.append(_table(header, rows, [1, 2]))
        if (asked := digest.answers.total()) > digest.unasked:
            answers = ", ".join(f"{n:,} {answer}" for answer, n in digest.answers.most_common())
            uptake = f"Uptake of advice: {digest.answers['accepted'] / asked:.0%} ({answers})."
            parts.append(_tag("p", uptake))
        return "".join(parts)

    def _plan(self) -> str:
        if (plan := self.digest.plan) is None:
            return ""
        hours = (np.array(plan["edges"], float) - plan["edges"][0]) / 3600
        images = [
            (self._label(name), self.charts.planned(hours, y, plan.get("bounds", {}).get(name, ())))
            for name, y in plan.get("levels", {}).items()
        ]
        for group, suffix in (
            ("inputs", ""),
            ("running", ", running"),
            ("disturbances", ", forecast"),
        ):
            images += [
                (
                    self._label(name) + suffix,
                    self.charts.planned(hours, np.array(y, float).tolist()),
                )
                for name, y in list(plan.get(group, {}).items())[:_TRENDS]
            ]
        about = f"The latest plan has {counted(len(hours) - 1, 'period')}, over {hours[-1]:.4g} h."
        return _tag("p", f"{about} {plan.get('remark', '')}", "note") + _figures(images)

    def _trends(self) -> str:
        """The limits that came nearest to their values come first."""

        def room(name: str) -> float:
            quantity, value = (self.digest.series(kind, name) for kind in ("quantity", "value"))
            return float(np.nanmin(abs(value - quantity) / np.maximum(abs(value), 1e-9)))

        names = sorted(self.digest.watched, key=room)
        note = _tag("p", "Each quantity is the corrected model's, at the plant's inputs.", "note")
        return note + self._some(names, self.charts.limit) if names else ""

    def _readings(self) -> str:
        digest = self.digest
        tags = [*digest.measurements, *digest.disturbances]
        tags = [tag for tag in tags if np.isfinite(digest.series("reading", tag)).any()]
        tags.sort(key=lambda tag: tag not in digest.suspects)
        return self._some(tags, self.charts.reading) if tags else ""

    def _some(self, names: list[str], draw: Callable[[str], str]) -> str:
        figures = _figures((self._label(name), draw(name)) for name in names[:_TRENDS])
        rest = names[_TRENDS:]
        return figures + (_tag("p", f"Not drawn: {listed(rest, 30)}.", "note") if rest else "")

    def _objective(self) -> str:
        if np.isnan([self.digest.series("objective"), self.digest.series("optimum")]).all():
            return _tag("p", "No cycle got as far as a solution.")
        caption = f"{self.about.get('objective') or self.goal}, as the corrected model reckons it"
        return _figures([(caption, self.charts.objective())], "charts one")

    def _setpoints(self) -> str:
        digest, kinds = self.digest, ("lower", "reading", "setpoint", "target", "upper")
        rows = [
            [self._label(tag), *(_number(_latest(digest.series(kind, tag))) for kind in kinds)]
            for tag in digest.inputs
        ]
        header = ["Input", "Lower limit", "Last read", "Last setpoint", "Target", "Upper limit"]
        images = [(self._label(tag), self.charts.setpoint(tag)) for tag in digest.inputs]
        return _table(header, rows, range(1, 6)) + _figures(images)

    def _modes(self) -> str:
        digest, rows = self.digest, []
        for name, terms in digest.modes.items():
            seen = digest.series("mode", name)
            seen = seen[~np.isnan(seen)]
            rows.append([name, list(terms)[int(seen[-1])], np.count_nonzero(np.diff(seen))])
        images = [(name, self.charts.mode(name)) for name in digest.modes]
        return (
            _table(["Choice", "Last mode", "Changes"], rows, [2]) + _figures(images) if rows else ""
        )

    def _parameters(self) -> str:
        digest, rows, images = self.digest, [], []
        for tag in digest.parameters:
            estimates, std = digest.series("estimate", tag), _latest(digest.series("std", tag))
            if (known := estimates[~np.isnan(estimates)]).size:
                spread = "not determined" if std == math.inf else _number(std, 2)
                rows.append([self._label(tag), _number(known[0]), _number(known[-1]), spread])
                images.append((self._label(tag), self.charts.parameter(tag)))
        header = ["Parameter", "First estimate", "Last estimate", "Standard deviation"]
        return _table(header, rows, range(1, 4)) + _figures(images) if rows else ""

    def _meters(self) -> str:
        digest = self.digest
        if not digest.suspects:
            return _tag("p", "No reading was missing, bad or at odds with the others.")
        newest = digest.decisions.cycle[-1]
        rows = [
            [tag, f"{s.count:,}", "the last" if s.last == newest else s.last, f"it {s.why}"]
            for tag, s in sorted(digest.suspects.items(), key=lambda x: (-x[1].last, -x[1].count))
        ]
        return _table(["Tag", "Cycles", "Latest cycle", "What was wrong then"], rows, [1, 2])

    def _limits(self) -> str:
        digest = self.digest
        if digest.solved is None or not digest.limits:
            return _tag("p", "No limit was active at any optimum.")
        now, solved = digest.solved.prices, np.count_nonzero(~np.isnan(digest.series("optimum")))
        names = sorted(digest.limits, key=lambda name: (name not in now, -digest.limits[name]))
        rows = [
            [
                name,
                "active" if name in now else "not active",
                _number(_latest(digest.series("price", name)), 4),
                f"{digest.limits[name]:,} of {solved:,}",
            ]
            for name in names
        ]
        note = f"A shadow price is the change in {self.goal.lower()} per unit rise of the limit."
        priced = [name for name in names if np.isfinite(digest.series("price", name)).any()]
        images = [(f"Shadow price of {k}", self.charts.price(k)) for k in priced[:_PRICE_CHARTS]]
        header = ["Limit", "At the last optimum", "Last shadow price", "Optima on it"]
        return _tag("p", note, "note") + _table(header, rows, [2, 3]) + _figures(images)

    def _decisions(self) -> str:
        """The newest rows are in the page itself, and its script pages through the rest."""
        digest, table = self.digest, self.digest.decisions
        reasons, rows = list(table.reasons), []
        for i in range(digest.size - 1, max(digest.size - _ROWS, 0) - 1, -1):
            sent = zip(digest.inputs, table.setpoints[i], strict=False)
            words = ", ".join(f"{tag} = {x:g}" for tag, x in sent if x is not None)
            time = digest.times[i : i + 1]
            rows.append([table.cycle[i], *time, table.outcome[i], words, reasons[table.reason[i]]])
        header = ["Cycle", *(["Time"] if digest.times else []), "Decision", "Setpoints", "Why"]
        data = vars(table) | {"reasons": reasons, "times": digest.times, "inputs": digest.inputs}
        text = json.dumps(data | {"rows": _ROWS}, separators=(",", ":")).replace("<", r"\u003c")
        holds = [[why, f"{n:,}"] for why, n in digest.holds.most_common(5) if n > 1]
        options = "".join(_tag("option", word) for word in sorted(set(table.outcome)))
        return (
            (_table(["Commonest reasons to hold", "Cycles"], holds, [1]) if holds else "")
            + '<div id="controls" hidden>'
            '<select id="kind" aria-label="Decision">'
            f'<option value="">all</option>{options}</select>'
            '<input id="search" type="search" aria-label="Search" '
            'placeholder="A word, cycle or date">'
            '<button id="newer">Newer</button><button id="older">Older</button>'
            '<span id="shown" class="note" role="status"></span></div>'
            f'<div id="log">{_table(header, rows, [0])}</div>'
            f'<script id="data" type="application/json">{text}</script>'
        )
