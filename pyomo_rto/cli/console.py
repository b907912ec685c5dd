"""Make a command's output safe: on any code page, and beside a library that prints."""

from __future__ import annotations

import ctypes
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

from tqdm import tqdm

from pyomo_rto.cli.output import as_json

_LOG_EVERY = 30.0  # seconds between the lines of progress in a log file
_documents: list[str] = []


@contextmanager
def any_character() -> Iterator[None]:
    r"""Print a character that the output's encoding lacks as an escape, such as ``\u0394P``.

    Output that is redirected on Windows is in a legacy code page, such as cp1252.
    """
    stream: Any = sys.stdout
    if not hasattr(stream, "reconfigure"):
        yield
        return
    errors = stream.errors
    stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        with suppress(OSError, ValueError):  # it flushes, and the reader may have gone
            stream.reconfigure(errors=errors)


@contextmanager
def aside() -> Iterator[None]:
    """Send whatever a model, a solver or a compiled library prints to the standard error."""
    stream = sys.stdout
    _flush(stream)
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _flush(stream)
        os.dup2(kept, 1)
        os.close(kept)


def _flush(stream: Any) -> None:
    """Empty Python's buffer and the C library's, which holds its text back from a pipe."""
    stream.flush()
    with suppress(OSError, AttributeError):
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)


def aside_for_good() -> None:
    """Catch what Fortran's and C++'s runtimes print as the program ends."""
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        os.dup2(2, 1)


@contextmanager
def only_json() -> Iterator[None]:
    """Let nothing reach the standard output but what is given to ``print_json``."""
    _documents.clear()
    with aside():
        yield
    for text in _documents:
        print(text)


def print_json(data: Any) -> None:
    """Print the result of a command with ``--json``, once the command has ended."""
    _documents.append(as_json(data))


def progress(count: int, noun: str) -> Iterator[int]:
    """Count up to ``count``, with a bar on a terminal and an occasional line in a log."""
    if sys.stderr.isatty():
        yield from tqdm(range(count), unit=noun, leave=False)
        return
    start = last = time.monotonic()
    for done in range(count):
        if done == 0:
            print(f"pyomo-rto: {noun} 1 of {count}", file=sys.stderr, flush=True)
        elif (now := time.monotonic()) - last >= _LOG_EVERY:
            last, left = now, tqdm.format_interval((now - start) * (count - done) / done)
            print(f"pyomo-rto: {noun} {done + 1} of {count}, {left} left", file=sys.stderr)
        yield done
