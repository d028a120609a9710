"""The `jaxqueue` command: its global options, and `main`, which turns errors into exit statuses.

`--help` and `--version` must not wait for JAX to load. So the files here import JAX, NumPy and the packages
that need them only inside functions, and name the library's types only in annotations that are not evaluated.
"""

import atexit
import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from jaxqueue import __version__
from jaxqueue._cli import report
from jaxqueue._cli.cache import compilation_cache
from jaxqueue._cli.cluster import has_joined, is_first_process, join_cluster, leave_cluster, report_to_parent
from jaxqueue._cli.commands import advise, check, fit, learn, simulate, solve, staff, sweep
from jaxqueue._parallel.threads import MOST_THREADS, VARIABLE, thread_count

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "POLARS_MAX_THREADS")  # read when BLAS and Polars are first imported


class _Command(TyperCommand):
    """A command that applies the global options only when it really runs, and so not for its `--help`."""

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
        with _limited_threads(threads):
            join_cluster(distributed, coordinator, processes, process_id)  # before JAX is imported
            import jax

            jax.config.update("jax_enable_x64", True)
            with compilation_cache(not no_cache):
                yield

    context.obj = applied()


@contextlib.contextmanager
def _limited_threads(threads: int | None) -> Iterator[None]:
    """Sets the thread count for jaxqueue, BLAS and Polars within this block, through their variables.

    A variable that the user has set for BLAS or Polars is left alone.
    """
    names = [VARIABLE, *(name for name in _THREAD_VARIABLES if name not in os.environ)]
    before = os.environ.get(VARIABLE)
    os.environ.update(dict.fromkeys(names, str(threads or thread_count())))
    try:
        yield
    finally:
        for name in names:
            del os.environ[name]
        if before is not None:
            os.environ[VARIABLE] = before


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Prints a warning as one line without a file name, and only in the first of several processes."""
    if is_first_process():
        print(f"Warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Runs the command in `arguments`, or else on the command line, and exits with its status.

    That is 0 for success, 1 if `check` fails, 2 for bad input, 3 if the run broke, 130 if it was interrupted
    and 141 if the pipe that it printed to was closed.
    """
    if arguments is None:  # the process runs nothing else, so its garbage collector may be tuned
        gc.set_threshold(200_000)  # imports and tracing make many objects and little garbage
        atexit.register(gc.freeze)  # there is no need to search them all again on the way out
    status: Any = 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="jaxqueue")
    except SystemExit as exit:
        status = exit.code
        if isinstance(
            exit.__context__, BrokenPipeError
        ):  # Typer exits with 1, which here means a failed check
            report.give_up_on_pipe()
            status = 0
    except (ValueError, OSError, RuntimeError) as error:
        print(f"Error: {error}", file=sys.stderr)
        status = 3 if isinstance(error, RuntimeError) else 2
    status = status or (report.CLOSED_PIPE_STATUS if report.is_pipe_closed else 0)
    report_to_parent(status)
    if has_joined():
        leave_cluster(status)
    sys.exit(status)
