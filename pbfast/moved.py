"""The modules that released pickles name, and where their names live today."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "pbfast.batches": {"hash_batch": "pbfast.jobs.hash_batch"},
    "pbfast.corpus": dict.fromkeys(["hash_files", "Summary"], "pbfast.jobs.hash_files"),
    "pbfast.estimate": dict.fromkeys(
        ["similarity", "pairwise_similarity"], "pbfast.similarity.estimates"
    ),
    "pbfast.io.files": {"Location": "pbfast.files.locations"},
    "pbfast.io.folder": {"Part": "pbfast.store.parts"},
    "pbfast.io.store": {
        "StoredFile": "pbfast.store.reading",
        **dict.fromkeys(["Store", "read_parquet", "iter_parquet"], "pbfast.loading"),
    },
}


def _find(homes: dict[str, str], name: str) -> Any:
    if name not in homes:
        raise AttributeError(name)
    return getattr(import_module(homes[name]), name)


def register() -> None:
    for old, homes in {"pbfast.io": {}, **_MOVED}.items():
        module = sys.modules[old] = ModuleType(old)
        vars(module).update(__getattr__=partial(_find, homes), __path__=[])
