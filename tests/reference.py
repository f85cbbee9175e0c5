"""docs/format.md in plain Python and NumPy. It imports nothing from pbfast.

A row is a dict from id to weight. Each method returns the row's k winners.
"""

import math
import struct
from functools import cache, partial

import numpy as np

M32, M64 = 2**32 - 1, 2**64 - 1
STEP = 0x9E3779B97F4A7C15
LN2 = 0.6931471805599453
UNITS = 2.0**23 / LN2
FEATURES, SALTS, SLOTS, ROUNDS, SIGMA, PI, BINS, FIELDS, RING, POINTS, HEIGHTS = range(11)
f32 = np.float32


def mix64(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & M64
    z = (z ^ z >> 27) * 0x94D049BB133111EB & M64
    return z ^ z >> 31


def mix32(z):
    z = (z ^ z >> 16) * 0x85EBCA6B & M32
    z = (z ^ z >> 13) * 0xC2B2AE35 & M32
    return z ^ z >> 16


def draw(key, n):
    return mix64((key + n * STEP) & M64)


def word(seed, stream, n):
    return draw(draw(draw(seed, 1), stream), n)


def words32(seed, stream, count):
    return np.array([word(seed, stream, n) & M32 for n in range(count)], np.uint64)


def permute(value, key, bits):
    low_size, high_size = 2 ** (bits // 2), 2 ** (bits - bits // 2)
    high, low = divmod(value, low_size)
    for turn in range(3 if bits > 16 else 8):
        high = (high + draw(key, 2 * turn * 65536 + low)) % high_size
        low = (low + draw(key, (2 * turn + 1) * 65536 + high)) % low_size
    return high * low_size + low


def ln(x):
    m, e = math.frexp(x)
    if m < 0.7071067811865476:
        m, e = 2 * m, e - 1
    s = (m - 1) / (m + 1)
    q = s * s
    return e * LN2 + s * (2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9 + q * (2 / 11))))))


def key_of(seed, feature, weight=1):
    return draw(word(seed, FEATURES, int(weight < 0)), feature)


def minhash(row, k, seed):
    a, shifts = words32(seed, SLOTS, k) | 1, np.arange(k, dtype=np.uint64) % 2 * 32
    halves = [np.uint64(key_of(seed, feature)) >> shifts & M32 | 1 for feature in row]
    return np.min([a * x & M32 for x in halves], axis=0)


def order(words):
    return sorted(range(len(words)), key=words.__getitem__)


@cache
def tabulated(seed, stream, size):
    return order([word(seed, stream, n) for n in range(size)])


def ring_place(feature, seed, ring):
    key = word(seed, SIGMA, 0)
    if ring is None:
        return draw(key, feature) >> 32
    while (feature := permute(feature, key, (ring - 1).bit_length())) >= ring:
        pass
    return feature


def cminhash(row, k, seed, n_features=None):
    if n_features and n_features <= 2**20:
        sigma, pi = tabulated(seed, SIGMA, n_features), tabulated(seed, PI, n_features)
        return [min(pi[(sigma[i] + j) % n_features] for i in row) for j in range(k)]
    places = np.array([ring_place(feature, seed, n_features) for feature in row], np.uint64)
    z = (places[:, None] + np.arange(k, dtype=np.uint64)) % (n_features or 2**32)
    z = (z * 0x9E3779B1 + (word(seed, PI, 0) & M32)) & M32
    return ((z ^ z >> 15) * 0x85EBCA6B & M32).min(axis=0)


def rounds(keys, k, seed):
    winners = {}
    for t in range(math.ceil(k / 128)):
        multiplier = word(seed, ROUNDS, t) if t else 0
        for w in sorted((multiplier * x + y) & M32 for x, y in keys):
            winners.setdefault(w * k >> 32, w)
    xs, ys = np.array(keys, np.uint64).T
    a = words32(seed, SLOTS, k)
    return [winners[j] if j in winners else int(((a[j] * xs + ys) & M32).min()) for j in range(k)]


def oph(row, k, seed):
    key = word(seed, FEATURES, 0)
    keys = []
    for feature in row:
        high = mix32((feature ^ key) >> 32)
        x = mix32((((feature ^ key) & M32) * 0x9E3779B1 + high) & M32)
        y = (x ^ high) * 0x85EBCA6B & M32
        keys.append((x, (y ^ y >> 15) * 0xC2B2AE35 & M32))
    return rounds(keys, k, seed)


@cache
def pool():
    size = 16384
    edges = [1.0]
    for i in range(1, size):
        tail = 1 - i / size
        target = -ln(tail)
        q = math.sqrt(2 * target) + target
        for _ in range(8):
            q -= (q - ln(1 + q) - target) * (1 + q) / q
        edges.append(tail / (1 + q))
    edges.append(0.0)
    strata = [-ln((edges[i] - edges[i + 1]) * size) * UNITS for i in range(size)]
    return np.array(strata, f32)[order([draw(0, n) for n in range(size)])]


def as_float(words):
    return np.array(words, np.uint64).astype(np.uint32).view(np.int32).astype(f32)


def sample(w1, w2, w3, picks, weights):
    log_weight = np.array([ln(abs(weight)) * UNITS for weight in weights], f32)
    n = 0x5E800001 - np.abs(as_float(w1) * as_float(w2)).view(np.int32)
    f = (n % 2**23).astype(f32)
    c1, c2, c3, c4 = f32([-0.281687, 0.205608 / 2**23, -0.004228 / 2**46, 0.080307 / 2**69])
    r = n.astype(f32) + f * (c1 + f * (c2 + f * (c3 + f * c4)))
    beta = as_float(w3) * f32(2**-32)
    t = np.floor(log_weight / r + beta)
    score = pool()[picks] - r * (t - beta + f32(1))
    return score, (np.array(w3, np.uint64) + t.view(np.uint32)) & M32


def icws(row, k, seed):
    multipliers = words32(seed, SLOTS, 3 * k).reshape(k, 3).T
    slots = np.arange(k, dtype=np.uint64)
    run_multipliers = words32(seed, ROUNDS, k // 64 + 1)[slots // 64]
    samples = []
    for feature, weight in sorted(row.items()):
        key = key_of(seed, feature, weight)
        x, y = key & M32 & ~1, key >> 32 | 1
        picks = ((((run_multipliers * x + y) & M32) >> 18) + slots % 64) % 16384
        samples.append(sample(*((multipliers * x + y) & M32), picks, [weight]))
    scores, fingerprints = map(np.array, zip(*samples, strict=True))
    return fingerprints[scores.argmin(axis=0), np.arange(k)]


def bin_of(seed, feature, weight, k):
    return (key_of(seed, feature, weight) >> 32) * k >> 32


def bcws(row, k, seed):
    bins = {}
    for feature, weight in row.items():
        member = key_of(seed, feature, weight), weight
        bins.setdefault(bin_of(seed, feature, weight, k), []).append(member)
    tags = {b: word(seed, BINS, b) & 0xFFFF0000FFFF0000 for b in bins}
    donors = rounds([(tag & M32, tag >> 32 | b) for b, tag in tags.items()], k, seed)
    winners = []
    for j in range(k):
        keys, weights = zip(*bins[j if j in bins else donors[j] & 0xFFFF], strict=True)
        first = np.array([draw(key, j) for key in keys], np.uint64)
        second = np.array([draw(int(each), 1) for each in first], np.uint64)
        drawn = sample(first & M32 | 1, first >> 32 | 1, second & M32, second >> 50, weights)
        winners.append(min(zip(*drawn, strict=True))[1])
    return winners


def darts_in_band(key, band, multiplier, room):
    state = draw(key, band)
    gap_word = ((multiplier * (key & M32) + (key >> 32)) & M32) << 32 | state >> 32
    while room > 0:
        left, n = min(room, 8.0), 0
        while (left := left + ln(1 - (gap_word >> 12) / 2**52)) > 0:
            yield draw(state, n + 1)
            gap_word = draw(state, n + 2)
            n += 2
        room -= 8.0
        gap_word = state = draw(state, 0)


def dart(row, k, seed):
    exponent = math.frexp(max(map(abs, row.values())))[1] - 1
    keys = {feature: key_of(seed, feature, weight) for feature, weight in row.items()}
    winners = {}
    for step in range(-40, k.bit_length() + 7):
        band = 2048 - exponent + step
        multiplier = draw(word(seed, ROUNDS, 0), band) & M32
        thrown = []
        for feature, weight in row.items():
            room = math.ldexp(abs(weight), step - exponent)
            thrown += darts_in_band(keys[feature], band, multiplier, room)
        for each in sorted(thrown, key=lambda each: each & M32):
            winners.setdefault((each >> 32) * k >> 32, each & M32)
        if len(winners) == k:
            break
    return [winners.get(j, M32) for j in range(k)]


def rejection(row, k, seed, n_features, max_weight, signed):
    coordinates = n_features * (1 + signed)
    size = coordinates * math.ceil(64 / coordinates)
    levels = {
        feature + n_features * (weight < 0): 2 * int(abs(weight) * ((2**31 - 1) / max_weight))
        for feature, weight in row.items()
    }
    ring = {p: levels.get(n % coordinates, 0) for n, p in enumerate(tabulated(seed, RING, size))}

    def first_under(j):
        multiplier = word(seed, HEIGHTS, j) & M32 | 1
        for t, point in enumerate(points_of(seed, j // 64)):
            if multiplier * point & M32 < ring[(((point >> 32) * size >> 32) + j % 64) % size]:
                return t
        return None

    firsts = [first_under(j) for j in range(k)]
    others = dart(row, k, seed) if None in firsts else firsts
    return [other if first is None else first for first, other in zip(firsts, others, strict=True)]


@cache
def points_of(seed, run):
    return [word(seed, POINTS, 512 * run + t) for t in range(512)]


def token_id(token):
    data = token.encode() if isinstance(token, str) else token
    state = (len(data) + 1) * STEP & M64
    for (piece,) in struct.iter_unpack("<Q", data + bytes(-len(data) % 8)):
        state = mix64(state ^ piece)
    return state


def ngrams(text, setting, lowercase=False):
    unit, n = setting.split(":")
    if lowercase:
        text = text.encode().lower().decode()
    units, glue = (text.split(), " ") if unit == "word" else (" ".join(text.split()), "")
    starts = range(max(1, len(units) - int(n) + 1) if units else 0)
    return [glue.join(units[start : start + int(n)]) for start in starts]


def pack(hashes, bits):
    total = sum((int(each) % 2**bits) << (j * bits) for j, each in enumerate(hashes))
    return total.to_bytes(math.ceil(len(hashes) * bits / 8), "little")


def field_hash(cell, j, bits, seed):
    text = str(2**bits - 1 if cell in (None, "") else cell)
    if text.isascii() and text.isdigit() and str(int(text)) == text and int(text) < 2**bits:
        return permute(int(text), word(seed, FIELDS, 2 * j), bits)
    return draw(word(seed, FIELDS, 2 * j + 1), token_id(text))


def signature(method, row, *, k, bits, seed, signed=False, **options):
    """One packed row. Only in `rejection` does `signed` do more than allow negative weights."""
    if method == "ids":
        return pack([field_hash(cell, j, bits, seed) for j, cell in enumerate(row)], bits)
    if not row:
        return pack([0] * k, bits)
    sketch = {each.__name__: each for each in (minhash, cminhash, oph, icws, bcws, dart)}
    sketch = sketch.get(method, partial(rejection, signed=signed))
    salted = zip(sketch(row, k, seed, **options), words32(seed, SALTS, k), strict=True)
    return pack([mix32(int(winner) ^ int(salt)) for winner, salt in salted], bits)
