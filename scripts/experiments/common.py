"""Arguments, data and output that the experiments share."""

import argparse
from pathlib import Path
from typing import Any

import pyarrow.json

FIGURES = Path(__file__).parents[2] / "docs" / "figures"


def arguments(description: str | None, data_required: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    count = None if data_required else "?"
    parser.add_argument("data", type=Path, nargs=count, help="the data folder")
    parser.add_argument("--out", type=Path, default=FIGURES, help="where the pictures go")
    return parser


def newsgroups(data: Path) -> Any:
    return pyarrow.json.read_json(data / "20newsgroups" / "20news-bydate.jsonl.bz2")


def panels(rows: int, columns: int) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.8 * columns, 3.5 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for each in axes.flat:
        each.grid(alpha=0.25)
    return figure, axes


def save(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|---" * len(names) + "|")
