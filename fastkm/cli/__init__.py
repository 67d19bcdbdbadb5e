"""The `fastkm` command. Each subcommand parses its arguments, calls the library and prints."""

import gc
import io
import sys
import warnings
from typing import Any

import click

from fastkm.base.errors import FastkmWarning, InputError
from fastkm.base.version import VERSION
from fastkm.cli import analyze, estimate, machine, models, risk, sweep
from fastkm.engine.signals import Terminated, orderly_termination


class _Commands(click.Group):
    """Turns bad input into one message and exit status 2, and warnings into plain lines."""

    def invoke(self, ctx: click.Context) -> Any:
        shown: set[str] = set()

        def show(message: object, *_: Any, **__: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(f"Warning: {message}", err=True)

        try:
            with warnings.catch_warnings(), orderly_termination(die=False):
                warnings.simplefilter("always", FastkmWarning)
                warnings.showwarning = show
                return super().invoke(ctx)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)
        except MemoryError:
            click.echo(
                "Error: There is not enough memory. Use fewer rows, bins or steps.", err=True
            )
            ctx.exit(2)
        except KeyboardInterrupt as stop:
            click.echo("Stopped.", err=True)
            ctx.exit(143 if isinstance(stop, Terminated) else 130)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(VERSION, prog_name="fastkm")
def main() -> None:
    """Kramers-Moyal analysis of measured series. Start with `fastkm demo`."""
    # Imports and figures make many objects that stay, which the default would scan again and again.
    gc.set_threshold(10**5)
    # A column's name may not fit the terminal's encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


for _command in (
    analyze.analyze,
    analyze.demo,
    estimate.estimate,
    machine.info,
    machine.bench,
    models.fit,
    models.simulate,
    risk.risk,
    sweep.sweep,
):
    main.add_command(_command)
