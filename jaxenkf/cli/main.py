"""The `jaxenkf` command: its subcommands, and how a failure reaches the terminal."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import jax

from ..base.results import StudyWarning
from ..base.version import __version__
from . import levels, rates
from .cache import compilation_cache_on
from .options import check_limits
from .output import spell_out_symbols
from .paper import command as paper

_BAD_INPUT, _INTERRUPTED = 2, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxenkf", description="Measure how ensemble Kalman filters converge."
    )
    parser.add_argument("--version", action="version", version=f"jaxenkf {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for name, module in (("rates", rates), ("levels", levels), ("paper", paper)):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled programs on disk"
        )
        command.add_argument("--version", action="version", version=f"jaxenkf {__version__}")
        command.set_defaults(run=module.run)
    return parser


def _wants_float64() -> bool:
    """A TPU has no such hardware, and emulates only some operations."""
    if jax.default_backend() != "tpu" or jax.enable_x64.value:
        return True
    print("jaxenkf: on a TPU this runs in float32, unless JAX_ENABLE_X64=1.", file=sys.stderr)
    return False


def _run(options: argparse.Namespace) -> None:
    check_limits(options)
    if getattr(options, "distributed", False):  # before anything asks for a device
        jax.distributed.initialize()
    with (
        compilation_cache_on(not options.no_cache),
        jax.enable_x64(_wants_float64()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", StudyWarning)  # each report repeats its own
        options.run(options)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    spell_out_symbols()
    options = _parser().parse_args(arguments)
    try:
        _run(options)
    except KeyboardInterrupt as stop:
        print(f"\njaxenkf: {str(stop) or 'Stopped.'}", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError, OverflowError) as error:
        print(f"jaxenkf: error: {str(error) or 'out of memory.'}", file=sys.stderr)
        return _BAD_INPUT
    return 0
