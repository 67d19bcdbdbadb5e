"""The `fastkm` command. Each subcommand parses its arguments, calls the library and prints."""

import atexit
import gc
import io
import signal
import sys
import warnings
from typing import Any

import click

from _fastkm_kernels.compiling import announced_by
from fastkm.base.errors import FastkmWarning, InputError
from fastkm.base.version import VERSION
from fastkm.cli import analyze, compare, estimate, fit, machine, risk, simulate, sweep, terminal
from fastkm.engine.signals import Terminated, orderly_termination

_BAD_INPUT = 2
"""The exit status that click gives a bad option."""
_SIGNALLED = 128
"""A shell reports a process that a signal ended as this plus the signal's number."""
_OBJECTS_BETWEEN_COLLECTIONS = 10**5
"""The garbage collector's threshold. Imports and figures make many long-lived objects, which the
default would scan again and again."""


def _say_compiling() -> None:
    terminal.echo(
        "Compiling for this machine. That happens once, so later runs start sooner.", err=True
    )


class _Commands(click.Group):
    """The command group, which turns bad input into exit status 2 and warnings into plain lines."""

    def invoke(self, ctx: click.Context) -> Any:
        shown: set[str] = set()

        def show(message: object, *_: Any, **__: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                terminal.echo(f"Warning: {message}", err=True)

        try:
            with (
                warnings.catch_warnings(),
                orderly_termination(die=False),
                announced_by(_say_compiling),
            ):
                warnings.simplefilter("always", FastkmWarning)
                warnings.showwarning = show
                return super().invoke(ctx)
        except InputError as error:
            terminal.echo(f"Error: {error}", err=True)
            ctx.exit(_BAD_INPUT)
        except MemoryError:
            terminal.echo(
                "Error: There is not enough memory. Use fewer rows, bins or steps.", err=True
            )
            ctx.exit(_BAD_INPUT)
        except KeyboardInterrupt as stop:
            terminal.echo("Stopped.", err=True)
            cause = signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT
            ctx.exit(_SIGNALLED + cause)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(VERSION, prog_name="fastkm")
def main() -> None:
    """Kramers-Moyal analysis of measured series. Start with `fastkm demo`."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python scans them all once more as it exits
    # A column's name may not fit the terminal's encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


for _command in (
    analyze.analyze,
    analyze.demo,
    compare.compare,
    estimate.estimate,
    machine.info,
    machine.bench,
    fit.fit,
    simulate.simulate,
    risk.risk,
    sweep.sweep,
):
    main.add_command(_command)
