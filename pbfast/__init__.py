"""Fast, repeatable Pb-Hash.

The public names are those in `__all__`, and those in the `__all__` of `pbfast.theory`,
`pbfast.sklearn` and `pbfast.torch`. All else is private.
"""

from importlib import import_module
from types import ModuleType

from pbfast import moved, theory
from pbfast.hasher import Hasher
from pbfast.jobs.hash_batch import hash_batch
from pbfast.jobs.hash_files import hash_files
from pbfast.loading import iter_parquet, read_parquet
from pbfast.planner import plan
from pbfast.signatures import Signatures
from pbfast.similarity.estimates import pairwise_similarity, similarity

__version__ = "0.1.0"
__all__ = [
    "Hasher",
    "Signatures",
    "hash_batch",
    "hash_files",
    "iter_parquet",
    "pairwise_similarity",
    "plan",
    "read_parquet",
    "similarity",
    "theory",
]

moved.register()


def __getattr__(name: str) -> ModuleType:
    """The adapters import their libraries, so each is loaded when it is first used."""
    if name in ("sklearn", "torch"):
        return import_module(f"pbfast.{name}")
    raise AttributeError(f"module 'pbfast' has no attribute {name!r}")
