"""`pbfast plan`."""

from typing import Annotated

from typer import Option

from pbfast import planner
from pbfast.cli import shared, terminal


def plan(
    similarity: Annotated[float, Option(help="The similarity that matters most.")],
    error: Annotated[float, Option(help="The tolerated standard error.")],
    max_width: Annotated[int | None, Option(help="Cap on the model's width.")] = None,
    max_bytes: Annotated[int | None, Option(help="Cap on the bytes of a row.")] = None,
    max_k: Annotated[int | None, Option(help="Cap on the hashes of a row.")] = None,
    estimator: Annotated[str, Option(help="chunks (a linear model's view) or whole.")] = "chunks",
    epsilon: shared.Epsilon = None,
    delta: shared.Delta = None,
    min_features: shared.MinFeatures = None,
) -> None:
    """List the best k, bits and chunks for a tolerated error."""
    with terminal.messages():
        caps = {"max_width": max_width, "max_bytes": max_bytes, "max_k": max_k}
        plans = planner.plan(
            similarity,
            error,
            estimator=estimator,
            epsilon=epsilon,
            delta=delta,
            min_features=min_features,
            **caps,
        )
    line = "{:>6} {:>5} {:>7} {:>8} {:>12} {:>12}  {}".format
    print(line("k", "bits", "chunks", "error", "bytes a row", "model width", "best for"))
    for p in plans:
        print(line(p.k, p.bits, p.chunks, f"{p.error:.4g}", p.row_bytes, p.width, p.best_for))
