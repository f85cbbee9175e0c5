"""The paper's network on words weighted by IDF, with 20 Newsgroups in place of Webspam."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sklearn.feature_extraction.text import HashingVectorizer, TfidfVectorizer
from torch import Tensor, nn

from pbfast import Hasher, theory
from pbfast.torch import PbEmbedding
from scripts.experiments.common import arguments, newsgroups, panels, print_header, print_row, save

HASHES = 256  # at m = 1 the table and Adam's moments take 3.2 GB
DIM, HIDDEN, BATCH_SIZE = 16, 256, 128
CHUNKS = [1, 2, 4, 8]
POOLINGS = ["concat", "mean", "product", "max"]


class Trainer:
    """A first layer with a sparse table, the hidden layer of 256, and Adam."""

    def __init__(self, table: nn.Module, between: list[nn.Module], classes: int) -> None:
        head = nn.Sequential(*between, nn.ReLU(), nn.Linear(HIDDEN, classes))
        self.model = nn.Sequential(table, head)
        self._optimizers = [
            torch.optim.SparseAdam(list(table.parameters()), lr=1e-2),
            torch.optim.Adam(head.parameters(), lr=1e-3, fused=True),
        ]

    @classmethod
    def of_codes(cls, hasher: Hasher, pooling: str, classes: int) -> "Trainer":
        table = PbEmbedding(hasher, DIM, pooling, sparse=True)
        return cls(table, [nn.Flatten(), nn.Linear(hasher.k * table.output_dim, HIDDEN)], classes)

    def step(self, inputs: Any, labels: Tensor) -> None:
        self.model.zero_grad()
        nn.functional.cross_entropy(self.model(inputs), labels).backward()  # type: ignore[no-untyped-call]
        for optimizer in self._optimizers:
            optimizer.step()

    def accuracies(self, rows: Any, labels: Tensor, is_train: Any, epochs: int) -> list[float]:
        """The test accuracy after each epoch."""
        train, test = np.flatnonzero(is_train), np.flatnonzero(~is_train)
        history = []
        for _ in range(epochs):
            for batch in torch.split(torch.randperm(len(train)), BATCH_SIZE):
                self.step(rows[train[batch]], labels[train[batch]])
            with torch.no_grad():
                guesses = torch.cat(
                    [self.model(rows[part]).argmax(1) for part in np.array_split(test, 30)]
                )
            history.append(100 * float((guesses == labels[test]).float().mean()))
        return history


class SparseLinear(nn.Module):
    """The baselines' hidden layer, straight from CSR rows."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.table = nn.Embedding(width, HIDDEN, sparse=True)
        nn.init.normal_(self.table.weight, std=0.05)

    def forward(self, rows: Any) -> Tensor:
        used = np.unique(rows.indices)
        dense = torch.from_numpy(rows[:, used].toarray().astype(np.float32))
        result: Tensor = dense @ self.table(torch.from_numpy(used))
        return result


def baselines(texts: Any, is_train: Any, widths: list[int]) -> Iterator[tuple[str, Any]]:
    yield "TF-IDF", TfidfVectorizer().fit(texts[is_train]).transform(texts)
    for width in widths:
        yield (
            f"feature hashing, {width:,} columns",
            HashingVectorizer(n_features=width).transform(texts),
        )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("-k", type=int, default=HASHES)
    parser.add_argument("--epochs", type=int, default=5)
    options = parser.parse_args()
    table = newsgroups(options.data)
    names, numbers = np.unique(table["label"].to_numpy(), return_inverse=True)
    labels, is_train = torch.from_numpy(numbers), table["split"].to_numpy() == "train"
    hasher = Hasher("dart", k=options.k, bits=16, ngrams="word:1", tokenizer="unicode")
    sig = hasher.fit_idf(table["text"].filter(is_train)).hash(table["text"])
    figure, axes = panels(2, 2)
    epochs = range(1, options.epochs + 1)

    def report(name: str, trainer: Trainer, rows: Any, unused: int = 0) -> list[float]:
        history = trainer.accuracies(rows, labels, is_train, options.epochs)
        count = unused + sum(parameter.numel() for parameter in trainer.model.parameters())
        print_row(name, f"{count:,}", f"{history[-1]:.1f}")
        return history

    print_header("Input", "Parameters", "Accuracy")
    for m in CHUNKS:
        split = sig.repartition(m)
        # With one chunk there is nothing to pool.
        for pooling, shown in (
            [("concat", axes.flat)] if m == 1 else zip(POOLINGS, axes.reshape(4, 1), strict=True)
        ):
            torch.manual_seed(0)
            name = "m = 1" if m == 1 else f"m = {m}, {pooling}"
            history = report(
                name, Trainer.of_codes(split.hasher, pooling, len(names)), split.codes()
            )
            for panel in shown:
                panel.plot(epochs, history, marker="o", markersize=3, label=f"m = {m}")

    widths = [theory.model_width((16 // m,) * m, options.k) for m in CHUNKS]
    for name, rows in baselines(table["text"].to_numpy(), is_train, widths):
        torch.manual_seed(0)
        used = np.unique(rows.indices)  # the other columns' weights count, but need no memory
        trainer = Trainer(SparseLinear(len(used)), [], len(names))
        history = report(name, trainer, rows[:, used], (rows.shape[1] - len(used)) * HIDDEN)
        for panel in axes.flat if name == "TF-IDF" else ():
            panel.plot(epochs, history, ":", color="0.4", label=name)
    for panel, pooling in zip(axes.flat, POOLINGS, strict=True):
        panel.set(
            title=pooling, xlabel="epoch", ylabel="test accuracy (%)", xticks=epochs, ylim=(0, 90)
        )
    axes[0, 0].legend(fontsize=8)
    figure.suptitle(
        f"dart with IDF, k = {options.k}, B = 16: words of 20 Newsgroups, in place of Webspam"
    )
    save(figure, options.out, "network")


if __name__ == "__main__":
    main()
