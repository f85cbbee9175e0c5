"""Lemma 3, R_{m,b} and the Words experiment, measured with pbfast's kernels beside the theory."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pbfast import Hasher, similarity, theory
from scripts.experiments.common import arguments, newsgroups, panels, print_header, print_row, save

CURVE = np.linspace(0, 1, 401)
POINTS = np.arange(1, 10) / 10
WORD_PAIRS = [("united", "states"), ("low", "pay")]
KS = np.array([1, 2, 5, 10, 20, 50, 100, 200, 500, 1000])
CHUNKS = [1, 2, 4, 8, 16]


def collisions(J: float, widths: tuple[int, ...]) -> Any:
    """Whether each chunk agrees, in 262,144 hashes of two sets with that similarity."""
    rows = [range(100), range(round(100 * J))]
    hashers = [Hasher(k=65_536, bits=sum(widths), chunks=widths, seed=seed) for seed in range(4)]
    first, second = np.concatenate([hasher.hash(rows).codes() for hasher in hashers], axis=1)
    return first == second


def lemma_3(out: Path) -> None:
    figure, axes = panels(1, 2)
    for b in 1, 2, 3, 8:
        for panel, widths in zip(axes.flat, [(b, b), (1, 2 * b - 1)], strict=True):
            (line,) = panel.plot(CURVE, theory.covariance(CURVE, *widths), label=f"b = {b}")
            measured = [np.cov(collisions(J, widths).T)[0, 1] for J in POINTS]
            panel.plot(POINTS, measured, "o", color=line.get_color(), markersize=4)
    for panel, name in zip(axes.flat, ["$P_{2b} - P_b^2$", "$P_{2b} - P_1 P_{2b-1}$"], strict=True):
        panel.set(xlabel="J", ylabel=name, ylim=(0, 0.26))
    axes[0, 1].legend()
    figure.suptitle("Lemma 3: covariance of two chunks (lines: theory; dots: minhash)")
    save(figure, out, "covariance")


def variance_ratios(out: Path) -> None:
    figure, axes = panels(2, 2)
    for panel, bits in zip(axes.flat, [30, 24, 18, 12], strict=True):
        for m in [m for m in range(1, bits + 1) if bits % m == 0]:
            b = bits // m
            ratios = theory.variance_ratio(CURVE, (b,) * m)
            (line,) = panel.plot(CURVE, ratios, label=f"m = {m}, b = {b}")
            spreads = [
                collisions(J, (b,) * m).mean(axis=1).var() / (1 - 2.0**-b) ** 2 for J in POINTS
            ]
            panel.plot(
                POINTS, spreads / (POINTS * (1 - POINTS)), "o", color=line.get_color(), markersize=3
            )
        panel.set(title=f"B = {bits}", xlabel="J", ylabel="$R_{m,b}$", ylim=(0.97, 2))
        panel.legend(fontsize=8, ncols=2)
    figure.suptitle("Variance over that of whole hashes (lines: theory; dots: minhash)")
    save(figure, out, "variance-ratio")


def word_sets(data: Path | None) -> dict[str, list[set[int]]]:
    """For each pair of words, the documents that contain them."""
    if data is None:
        sizes = {"synthetic, high J": (600, 150), "synthetic, low J": (500, 450)}
        return {name: [set(range(n)), set(range(gap, n + gap))] for name, (n, gap) in sizes.items()}
    texts = [
        set(re.findall("[a-z]+", text.lower())) for text in newsgroups(data)["text"].to_pylist()
    ]
    return {
        f"{'/'.join(pair)}": [{i for i, text in enumerate(texts) if word in text} for word in pair]
        for pair in WORD_PAIRS
    }


def moments(pair: list[set[int]], counts: Any) -> tuple[Any, Any]:
    """The mean and the variance of the paper's estimate, for each m and k, over distinct seeds."""
    rows, seeds = pa.array([sorted(each) for each in pair]), itertools.count()
    means, variances = np.empty((2, len(CHUNKS), len(KS)))
    for i, (k, count) in enumerate(zip(KS, counts, strict=True)):
        found = np.empty((count, len(CHUNKS)))
        for repetition in found:
            sig = Hasher(k=k, bits=16, seed=next(seeds)).hash(rows, threads=1)
            splits = map(sig.repartition, CHUNKS)
            repetition[:] = [similarity(s[0], s[1], "chunks", threads=1)[0] for s in splits]
        means[:, i], variances[:, i] = found.mean(axis=0), found.var(axis=0, ddof=1)
    return means, variances


def words(data: Path | None, out: Path, repetitions: int) -> None:
    # At k = 1 and a small J, 10,000 repetitions measure a variance only to 4%.
    counts = repetitions * np.maximum(1, 10 // KS)
    figure, axes = panels(2, 3)
    print_header(
        "Pair", "J", "m", "Variance over Theorem 2's, across k", "Largest bias, in standard errors"
    )
    for (bias, spread, ratio), (name, pair) in zip(axes, word_sets(data).items(), strict=True):
        J = len(pair[0] & pair[1]) / len(pair[0] | pair[1])
        means, all_variances = moments(pair, counts)
        for j, m in enumerate(CHUNKS):
            expected = theory.variance(J, (16 // m,) * m, KS)
            errors, variances = means[j] - J, all_variances[j]
            style = {"color": f"C{j}", "marker": "o", "markersize": 3}
            bias.semilogx(KS, errors, label=f"m = {m}", **style)
            spread.loglog(KS, expected, color=f"C{j}", linewidth=1)
            spread.loglog(KS, variances, linestyle="", **style)
            ratio.semilogx(KS, variances / expected, **style)
            extremes = f"{min(variances / expected):.3f} to {max(variances / expected):.3f}"
            largest = max(abs(errors) / np.sqrt(expected / counts))
            print_row(name, f"{J:.3f}", m, extremes, f"{largest:.1f}")
        band = 2 * np.sqrt(expected / counts)
        bias.fill_between(KS, -band, band, color="0.9", label="2 standard errors")
        ratio.axhspan(0.95, 1.05, color="0.9")
        bias.set(title=f"{name}, J = {J:.3f}", xlabel="k", ylabel="bias")
        spread.set(title="lines: Theorem 2; dots: minhash", xlabel="k", ylabel="variance")
        ratio.set(
            title="shaded: within 5%", xlabel="k", ylabel="measured / theory", ylim=(0.9, 1.1)
        )
    axes[0, 0].legend(fontsize=8, ncols=2)
    source = "20 Newsgroups in place of Words" if data else "synthetic sets"
    figure.suptitle(f"B = 16, {repetitions:,} repetitions (more below k = 10), {source}")
    save(figure, out, "words")


def main() -> None:
    parser = arguments(__doc__, data_required=False)
    parser.add_argument("--repetitions", type=int, default=10_000)
    options = parser.parse_args()
    lemma_3(options.out)
    variance_ratios(options.out)
    words(options.data, options.out, options.repetitions)


if __name__ == "__main__":
    main()
