"""The `jaxqueue` command."""

import os
import sys
import warnings
from importlib.metadata import version
from typing import Annotated, Any

import jax
import typer

from jaxqueue._cli import advise, check, fit, learn, simulate, solve, staff, sweep
from jaxqueue._cli.cluster import join_cluster

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    learn.learn,
    simulate.simulate,
    sweep.sweep,
    solve.solve,
    staff.staff,
    check.check,
    fit.fit,
    advise.advise,
):
    app.command()(command)

_MACHINES = "Several machines"


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxqueue {version('jaxqueue')}")
        raise typer.Exit


@app.callback()
def _setup(
    distributed: Annotated[
        bool,
        typer.Option(
            "--distributed", help="Join the job that SLURM or MPI launched.", rich_help_panel=_MACHINES
        ),
    ] = False,
    coordinator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where process 0 listens.", rich_help_panel=_MACHINES),
    ] = None,
    processes: Annotated[
        int | None, typer.Option(help="How many processes.", rich_help_panel=_MACHINES)
    ] = None,
    process_id: Annotated[
        int | None, typer.Option(help="This one's, from 0.", rich_help_panel=_MACHINES)
    ] = None,
    _: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Price a queue whose customers see the price and the wait, and may walk away.

    Try: jaxqueue learn paper-1
    """
    jax.config.update("jax_enable_x64", True)
    join_cluster(distributed, coordinator, processes, process_id)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not jax.distributed.is_initialized() or jax.process_index() == 0:
        print(f"Warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Exit status: 0, or 1 if `check` fails, 2 for bad input, 3 if the run broke, 130 if interrupted."""
    status: Any = 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="jaxqueue")
    except SystemExit as exit:
        status = exit.code
    except (ValueError, OSError, RuntimeError) as error:
        print(f"Error: {error}", file=sys.stderr)
        status = 3 if isinstance(error, RuntimeError) else 2
    if status and jax.distributed.is_initialized():
        # A normal exit would wait for the other processes, which may be dead or waiting for this one.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
