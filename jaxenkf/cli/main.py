"""The `jaxenkf` command: its subcommands, and how a failure reaches the terminal."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import jax

from ..base.results import StudyWarning
from ..base.version import __version__
from . import rates
from .paper import command as paper

_BAD_INPUT, _INTERRUPTED = 2, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxenkf", description="Measure how ensemble Kalman filters converge, in float64."
    )
    parser.add_argument("--version", action="version", version=f"jaxenkf {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for name, module in (("rates", rates), ("paper", paper)):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--version", action="version", version=f"jaxenkf {__version__}")
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("ignore", StudyWarning)  # each report repeats its own
            options.run(options)
    except KeyboardInterrupt as stop:
        print(f"\njaxenkf: {str(stop) or 'Stopped.'}", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError) as error:
        print(f"jaxenkf: error: {str(error) or 'out of memory.'}", file=sys.stderr)
        return _BAD_INPUT
    return 0
