"""The command line: one file for each command.

Each imports its work when it runs, so that it does not wait for the others'.
"""

import gc
from typing import Annotated

import typer
from typer import Option

from pbfast import __version__
from pbfast.cli import dedup, hash, info, pairs, plan, verify

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _command in hash.hash, dedup.dedup, pairs.pairs, info.info, verify.verify, plan.plan:
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"pbfast {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Hash sparse corpora into packed Pb-Hash Parquet."""


def main() -> None:
    # Numba's import makes many lasting objects; searching them for cycles takes a fifth of a
    # small job's time, on the way in and again on the way out.
    gc.set_threshold(200_000)
    try:
        app(prog_name="pbfast")
    finally:
        gc.freeze()
