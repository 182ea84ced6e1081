"""What the commands share: progress, JSON output and the types of their arguments."""

from __future__ import annotations

import argparse
import json
import shutil
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ..core.errors import PmpscError
from ..core.settings.kinds import Kind


class Progress:
    """One live line on a terminal; elsewhere a line every few seconds. Always on standard error."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._shown_at = time.monotonic()

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def __call__(self, text: str) -> None:
        if self._live:
            print(f"\r\x1b[K{text[: shutil.get_terminal_size().columns - 1]}", end="", file=sys.stderr, flush=True)
        elif time.monotonic() - self._shown_at > 2:
            self._shown_at = time.monotonic()
            print(text, file=sys.stderr, flush=True)


def add_command(
    commands: Any, name: str, run: Callable[[argparse.Namespace], int], json_flag: bool = False
) -> argparse.ArgumentParser:
    """The first line of `run`'s docstring is the command's help."""
    parser = commands.add_parser(name, help=(run.__doc__ or "").split("\n")[0], description=run.__doc__)
    parser.set_defaults(run=run)
    if json_flag:
        parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    return parser


def argument_of(kind: Kind) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return kind.parse(text)
        except ValueError as cause:
            raise argparse.ArgumentTypeError(str(cause)) from None

    return parse


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_table(rows: Iterable[Iterable[str]]) -> None:
    cells = [list(row) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def protect_inputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise PmpscError(f"writing {path} would overwrite another file of this command. Choose another path.")
        taken.add(path.resolve())
