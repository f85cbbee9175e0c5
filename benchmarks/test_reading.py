"""What is done with signatures: similarity, one-hot rows and loading."""

from functools import partial

import numpy as np
import pyarrow as pa
import torch
from scipy.spatial.distance import cdist
from sklearn.preprocessing import OneHotEncoder
from torch.utils.data import DataLoader

from benchmarks.workloads import synthetic
from pbfast import Hasher, Signatures, pairwise_similarity
from pbfast.torch import PbDataset
from scripts.experiments.network import BATCH_SIZE, HASHES, Trainer


def test_pairwise(race):
    sig = Hasher(k=256, bits=8).hash(synthetic(100, 500_000))
    ours, codes = partial(pairwise_similarity, sig, threads=1), sig.codes()[..., 0]
    peers = {"SciPy cdist": partial(cdist, codes, codes, "hamming")}
    race("pairwise_similarity, 5,000 rows", ours, peers, (5000**2, "pair"), at_least=5)


def test_one_hot(race):
    sig = Hasher(k=256).hash(synthetic(100, 1_000_000))
    codes = sig.codes().reshape(len(sig), -1)
    encoder = OneHotEncoder(categories=[np.arange(256)] * 512, dtype=np.float32).fit(codes)
    peers = {"OneHotEncoder.transform": partial(encoder.transform, codes)}
    race("one_hot", partial(sig.one_hot, threads=1), peers, (codes.size, "code"), at_least=10)


def test_loader(race, tmp_path):
    """A shuffled epoch, beside an epoch of the paper's network with two chunks, mean-pooled."""
    torch.set_num_threads(1)
    count = 30_000
    table = Hasher(k=HASHES).hash(synthetic(20, 20 * count)).to_arrow()
    labelled = table.append_column("label", pa.array(np.arange(count) % 20))
    Signatures.from_arrow(labelled).write_parquet(tmp_path / "a.parquet")
    loader = DataLoader(PbDataset(tmp_path / "a.parquet", BATCH_SIZE), batch_size=None)
    batches, trainer = list(loader), Trainer.of_codes(loader.dataset.hasher, "mean", 20)

    def train():
        for batch in batches:
            trainer.step(batch["codes"], batch["label"])

    race("PbDataset", partial(list, loader), {"training": train}, (count, "row"), at_least=10)
