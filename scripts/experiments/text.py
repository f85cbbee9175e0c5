"""A linear SVM on 20 Newsgroups: accuracy against the bytes that a row takes."""

from typing import Any

import numpy as np
from sklearn.feature_extraction.text import HashingVectorizer, TfidfVectorizer
from sklearn.svm import LinearSVC

from pbfast import Hasher
from scripts.experiments.common import arguments, newsgroups, panels, print_header, print_row, save

BITS = 12
# A name, the method, the tokenizer, and whether IDF is fitted.
RECIPES = [
    ("dart, unicode, IDF", "dart", "unicode", True),
    ("oph, unicode", "oph", "unicode", False),
    ("oph, space", "oph", "space", False),
]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("-k", type=int, nargs="+", default=[64, 128, 256, 512, 1024])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    table = newsgroups(options.data)
    texts, labels = table["text"], table["label"].to_numpy()
    is_train = table["split"].to_numpy() == "train"
    figure, ((panel,),) = panels(1, 1)

    def accuracy(rows: Any) -> float:
        model = LinearSVC(C=1, random_state=0).fit(rows[is_train], labels[is_train])
        return 100 * float(model.score(rows[~is_train], labels[~is_train]))

    sizes = [k * BITS // 8 for k in options.k]
    print_header(
        "Bytes a row", *(f"{size:,} (k = {k})" for size, k in zip(sizes, options.k, strict=True))
    )
    for name, method, tokenizer, idf in RECIPES:
        means = []
        for k in options.k:
            scores = []
            for seed in range(options.seeds):
                text_options: dict[str, Any] = {
                    "ngrams": "word:1",
                    "lowercase": True,
                    "tokenizer": tokenizer,
                }
                hasher = Hasher(method, k=k, bits=BITS, chunks=1, seed=seed, **text_options)
                hasher = hasher.fit_idf(texts.filter(is_train)) if idf else hasher
                scores.append(accuracy(hasher.hash(texts).one_hot()))
            means.append(np.mean(scores))
        print_row(name, *(f"{mean:.1f}" for mean in means))
        panel.plot(sizes, means, marker="o", markersize=3, label=name)

    # A sparse row takes an int32 for each entry, and a float32 unless its entries are all alike.
    baselines = [
        ("HashingVectorizer", HashingVectorizer(), 8, "s"),
        ("HashingVectorizer, binary", HashingVectorizer(binary=True), 4, "D"),
        ("TfidfVectorizer", TfidfVectorizer(), 8, "^"),
        ("TfidfVectorizer, sublinear", TfidfVectorizer(sublinear_tf=True), 8, "v"),
    ]
    print_header("scikit-learn", "Bytes a row", "Accuracy")
    for name, vectorizer, entry_bytes, marker in baselines:
        rows = vectorizer.fit(texts.filter(is_train).to_pylist()).transform(texts.to_pylist())
        size, score = entry_bytes * rows.nnz / rows.shape[0], accuracy(rows)
        print_row(name, f"{size:,.0f}", f"{score:.1f}")
        panel.plot(size, score, marker, color="0.3", markersize=5, label=name)
    panel.set(xscale="log", xlabel="bytes a row", ylabel="test accuracy (%)", title="20 Newsgroups")
    panel.set_xticks(sizes, map(str, sizes), minor=False)
    panel.minorticks_off()
    panel.legend(fontsize=7)
    save(figure, options.out, "text")


if __name__ == "__main__":
    main()
