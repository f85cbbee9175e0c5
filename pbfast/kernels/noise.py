"""Randomised response on whole hashes. The caller brings the randomness."""

from pbfast.kernels import Array
from pbfast.kernels.base.jit import kernel
from pbfast.kernels.base.mixing import UINT32_MAX
from pbfast.kernels.base.packing import pack


@kernel
def respond(packed: Array, kept: Array, noise: Array, bits: int, masks: Array, out: Array) -> None:
    """A hash stays where `kept` holds, and else becomes the noise's bits. `masks` holds k."""
    k = len(masks)
    for row in range(len(out)):
        is_kept, clean, fresh, result = kept[row], packed[row], noise[row], out[row]
        for slot in range(k):
            masks[slot] = UINT32_MAX if is_kept[slot] else 0
        pack(masks, k, bits, result)
        for at in range(len(result)):
            result[at] = clean[at] & result[at] | fresh[at] & ~result[at]
        result[-1] &= 255 >> (-k * bits % 8)  # the spare bits are zero
