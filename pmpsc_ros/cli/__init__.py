"""The `pmpsc` command."""

from __future__ import annotations

import argparse
import os
import signal
import sys
from collections.abc import Sequence

from threadpoolctl import threadpool_limits

from .. import __version__
from ..core.errors import PmpscError
from . import designing, inspecting, simulating

_EXTRAS = {
    "bayes_opt": "pip install bayesian-optimization",
    "distributed": "pip install distributed",
    "gymnasium": "pip install gymnasium",
    "pyarrow": "pip install pyarrow",
    "pyulog": "pip install pyulog",
}


def main(argv: Sequence[str] | None = None) -> int:
    """The exit code is 0 on success, 1 when a check fails, and 2 for a mistake in the input."""
    parser = argparse.ArgumentParser(prog="pmpsc", description="Design, check and try a predictive safety filter.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (designing, inspecting, simulating):
        module.register(commands)
    arguments = parser.parse_args(argv)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that child processes are ended
    try:
        with threadpool_limits(1):  # the matrices are small, and threads would only wait for each other
            return arguments.run(arguments)
    except PmpscError as cause:
        print(f"error: {cause}", file=sys.stderr)
    except ModuleNotFoundError as cause:
        if cause.name not in _EXTRAS:
            raise
        print(f"error: this needs the optional package `{cause.name}`. Run `{_EXTRAS[cause.name]}`.", file=sys.stderr)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as cause:
        print(f"error: {cause}", file=sys.stderr)
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 2
