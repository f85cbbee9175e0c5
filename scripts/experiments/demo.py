"""Digits as LIBSVM text, through `pbfast hash`, into a linear SVM."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from sklearn.datasets import dump_svmlight_file, load_digits
from sklearn.preprocessing import normalize
from sklearn.svm import LinearSVC

import pbfast

PARTITIONS = [(1, 12), (2, 6), (3, 4), (4, 3), (6, 2), (1, 2)]  # chunks, and the bits of each


def report(name: str, features: Any, labels: Any) -> None:
    model = LinearSVC(C=10, dual=True, max_iter=10_000, random_state=0)
    accuracy = model.fit(features[::2], labels[::2]).score(features[1::2], labels[1::2])
    print(f"{name:<16}{accuracy:>9.1%}{model.coef_.size:>15,}", flush=True)


def main() -> None:
    pixels, labels = load_digits(return_X_y=True)
    with tempfile.TemporaryDirectory() as folder:
        dump_svmlight_file(pixels, labels, str(Path(folder, "digits.svm")))
        command = "pbfast hash digits.svm -o digits.parquet --method icws -k 256 --bits 12"
        print(f"$ {command}", flush=True)
        subprocess.run([sys.executable, "-m", *command.split()], cwd=folder, check=True)
        sig = pbfast.read_parquet(Path(folder, "digits.parquet"))
    print(f"\n{'chunks x bits':<16}{'accuracy':>9}{'model weights':>15}")
    for m, b in PARTITIONS:
        report(f"{m} x {b}", sig.repartition(m, bits=m * b).one_hot(), sig.column("label"))
    report("raw pixels", normalize(pixels), labels)


if __name__ == "__main__":
    main()
