"""The inputs whose bits are frozen in docs/format.md. Run as a module, it prints their digests."""

import hashlib
import json
import math

from pbfast import Hasher

SHORT_ROW = {1: 0.5, 2: 3.0, 1000: 1.0, 4999: 2.25}
SHORT = {"k": 4, "bits": 12, "seed": 42}
LONG = {"k": 300, "bits": 29, "seed": 42}
CAPPED = {"method": "rejection", "signed": True, "max_weight": 3}
HASHERS = {
    "minhash": {"method": "minhash"},
    "cminhash": {"method": "cminhash"},
    "cminhash, D = 5000": {"method": "cminhash", "n_features": 5000},
    "cminhash, D = 2^20 + 1": {"method": "cminhash", "n_features": 2**20 + 1},
    "oph": {"method": "oph"},
    **{name: {"method": name, "signed": True} for name in ("icws", "bcws", "dart")},
    "rejection, D = 11": {**CAPPED, "n_features": 11},
    "rejection, D = 5000": {**CAPPED, "n_features": 5000},
    "ids": {"method": "ids"},
}


def short_rows(parameters):
    if parameters["method"] == "ids":
        return [[7, "7", "seven", None]]
    return [{i % parameters.get("n_features", 2**64): w for i, w in SHORT_ROW.items()}]


def long_rows(parameters):
    """Rows of many lengths, with weights of every scale and sign, from exact arithmetic alone."""
    if parameters["method"] == "ids":
        return [[i**3 for i in range(300)], ["x" * i for i in range(300)]]
    limit = parameters.get("n_features", 2**64)
    if parameters["method"] == "rejection":
        lengths = 0, 1, 40, 300, 1500, 5000
        return [{i * 7 % limit: (i * 37 % 96 - 47.5) / 16 for i in range(n)} for n in lengths]
    return [
        {
            i**5 * 0x9E3779B9 % limit: math.ldexp(i * 37 % 101 - 30.5, scale + i % 9)
            for i in range(n)
        }
        for n in (0, 1, 15, 16, 17, 63, 64, 65, 300, 1500)
        for scale in (-1070, 0, 1000)
    ]


def digest(packed_rows):
    return hashlib.sha256(b"".join(map(bytes, packed_rows))).hexdigest()[:16]


def vectors(threads=None):
    return {
        name: [
            Hasher(**each, **SHORT).hash(short_rows(each), threads).packed.tobytes().hex(),
            digest(Hasher(**each, **LONG).hash(long_rows(each), threads).packed),
        ]
        for name, each in HASHERS.items()
    }


if __name__ == "__main__":
    print(json.dumps(vectors()))
