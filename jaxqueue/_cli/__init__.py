"""The `jaxqueue` command.

Help and the version must not wait for JAX. So the files here import it, NumPy and the library's private
packages inside functions, and name the library's types only in annotations that are not evaluated.
"""

import atexit
import contextlib
import gc
import sys
import warnings
from collections.abc import Iterator
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from jaxqueue import __version__
from jaxqueue._cli import advise, check, fit, learn, pipe, simulate, solve, staff, supervisor, sweep
from jaxqueue._cli.cache import compilation_cache
from jaxqueue._cli.cluster import has_joined, is_first_process, join_cluster, leave_cluster
from jaxqueue._cli.threads import limited_threads
from jaxqueue._parallel.threads import MOST_THREADS, VARIABLE


class _Command(TyperCommand):
    """Applies the global options once its own arguments have been read, and so not for `--help`."""

    def invoke(self, ctx: Any) -> Any:
        with ctx.obj:
            return super().invoke(ctx)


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
    app.command(cls=_Command)(command)

_MACHINES = "Several machines"


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxqueue {__version__}", flush=True)
        raise typer.Exit


@app.callback()
def _global_options(
    context: typer.Context,
    threads: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=MOST_THREADS,
            help=f"Threads to compute on. By default {VARIABLE}, or one a core.",
        ),
    ] = None,
    no_cache: Annotated[
        bool, typer.Option("--no-cache", envvar="JAXQUEUE_NO_CACHE", help="Keep no compiled code on disk.")
    ] = False,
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

    @contextlib.contextmanager
    def applied() -> Iterator[None]:
        with limited_threads(threads):
            join_cluster(distributed, coordinator, processes, process_id)  # before JAX is imported
            import jax

            jax.config.update("jax_enable_x64", True)
            with compilation_cache(not no_cache):
                yield

    context.obj = applied()


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if is_first_process():
        print(f"Warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with its status.

    That is 0, or 1 if `check` fails, 2 for bad input, 3 if the run broke, 130 if it was interrupted and 141
    if the pipe that it printed to was closed.
    """
    if arguments is None:  # the process is this command's own
        gc.set_threshold(200_000)  # imports and tracing make many objects and little garbage
        atexit.register(gc.freeze)  # there is no need to search them all again on the way out
    status: Any = 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="jaxqueue")
    except SystemExit as exit:
        status = exit.code
        if isinstance(exit.__context__, BrokenPipeError):  # Typer's status for that is a failed check's
            pipe.give_up()
            status = 0
    except (ValueError, OSError, RuntimeError) as error:
        print(f"Error: {error}", file=sys.stderr)
        status = 3 if isinstance(error, RuntimeError) else 2
    status = status or (pipe.STATUS if pipe.is_closed else 0)
    supervisor.report(status)
    if has_joined():
        leave_cluster(status)
    sys.exit(status)
