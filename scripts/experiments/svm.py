"""A linear SVM on ICWS: b bits alone beside Pb-Hash. Each seed and k is hashed once."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_svmlight_files
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction import FeatureHasher
from sklearn.preprocessing import normalize
from sklearn.svm import LinearSVC

from pbfast import Hasher, theory
from scripts.experiments.common import arguments, panels, print_header, print_row, save

SETS = {"dailysports": 12, "letter": 8, "pendigits": 8, "optdigits": 8}  # and B


class Task(NamedTuple):
    rows: Any
    labels: Any
    is_train: Any

    def accuracy(self, features: Any) -> float:
        model = LinearSVC(C=10, dual=True, max_iter=200, random_state=0)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(features[self.is_train], self.labels[self.is_train])
        return 100 * float(model.score(features[~self.is_train], self.labels[~self.is_train]))


def load(data: Path, name: str) -> Task:
    if name == "dailysports":
        arrays = np.load(data / name / "dailysports.npz")
        return Task(
            arrays["X"].astype(np.float32), arrays["y"], np.arange(len(arrays["y"])) % 2 == 0
        )
    paths = [data / name / f"{part}.svm.gz" for part in ("train", "test")]
    train, train_labels, test, test_labels = load_svmlight_files(paths)
    labels = np.concatenate([train_labels, test_labels])
    return Task(
        sp.vstack([train, test]).toarray(), labels, np.arange(len(labels)) < len(train_labels)
    )


def feature_hashed(rows: Any, width: int) -> Any:
    """scikit-learn's feature hashing of the columns, without the buckets that none falls in."""
    names = [[str(column)] for column in range(rows.shape[1])]
    buckets = FeatureHasher(width, input_type="string").transform(names)
    return normalize(rows @ buckets[:, np.unique(buckets.indices)])


def run(task: Task, name: str, ks: list[int], seeds: int, out: Path) -> None:
    bits, classes = SETS[name], len(set(task.labels))
    divisors = [b for b in range(bits, 0, -1) if bits % b == 0]
    partitions = list(
        dict.fromkeys([(bits // b, b) for b in divisors] + [(1, b) for b in divisors])
    )
    scores = np.empty((len(ks), seeds, len(partitions)))
    for i, seed in np.ndindex(scores.shape[:2]):
        hasher = Hasher("icws", k=ks[i], bits=bits, seed=seed, signed=name == "dailysports")
        sig = hasher.hash(task.rows)
        scores[i, seed] = [
            task.accuracy(sig.repartition(m, m * b).one_hot()) for m, b in partitions
        ]
    means = dict(zip(partitions, scores.mean(axis=1).T, strict=True))

    raw = task.accuracy(normalize(task.rows))
    print_header(f"{name}, k = {ks[-1]}", "Weights", "Accuracy", "Feature hashing at that width")
    print_row("raw features", f"{classes * task.rows.shape[1]:,}", f"{raw:.1f}", "")
    for (m, b), accuracies in means.items():
        width = theory.model_width((b,) * m, ks[-1])
        baseline = task.accuracy(feature_hashed(task.rows, width))
        print_row(
            f"{m} x {b} bits", f"{classes * width:,}", f"{accuracies[-1]:.2f}", f"{baseline:.1f}"
        )

    figure, axes = panels(1, 2)
    for color, b in enumerate(divisors):
        style = {"color": f"C{color}", "marker": "o", "markersize": 3}
        axes[0, 0].semilogx(ks, means[1, b], label=f"b = {b}", **style)
        axes[0, 1].semilogx(ks, means[bits // b, b], label=f"{bits // b} x {b} bits", **style)
    for panel, title in zip(axes.flat, ["b bits alone", f"Pb-Hash, B = {bits}"], strict=True):
        panel.axhline(raw, color="0.4", linestyle=":", label="raw features")
        panel.set(title=title, xlabel="k", ylabel="test accuracy (%)", ylim=(scores.min() - 2, 100))
        panel.set_xticks(ks, map(str, ks))
        panel.minorticks_off()
        panel.legend(fontsize=8, loc="lower right")
    figure.suptitle(f"{name}: linear SVM on icws, mean of {seeds} seeds")
    save(figure, out, f"svm-{name}")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=["dailysports", "optdigits"])
    parser.add_argument("-k", type=int, nargs="+", default=[16, 32, 64, 128, 256])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    for name in options.sets:
        run(load(options.data, name), name, sorted(options.k), options.seeds, options.out)


if __name__ == "__main__":
    main()
