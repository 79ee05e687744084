"""The kernel hands out only normals. So a plain Philox is held to the known answers, and the kernel to it."""

import numpy as np
import pytest

from fem_guided.runtime.compiler import address, kernels

# Counter, key and output of Philox4x32-10, from Random123's kat_vectors (Salmon et al., 2011).
KNOWN_ANSWERS = [
    ("00000000 00000000 00000000 00000000", "00000000 00000000", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
    ("ffffffff ffffffff ffffffff ffffffff", "ffffffff ffffffff", "408f276d 41c83b0e a20bc7c6 6d5451fd"),
    ("243f6a88 85a308d3 13198a2e 03707344", "a4093822 299f31d0", "d16cfe09 94fdcceb 5001e420 24126ea1"),
]


def words(text):
    return [int(word, 16) for word in text.split()]


def philox(counter, key):
    for _ in range(10):
        high_0, low_0 = divmod(0xD2511F53 * counter[0], 2**32)
        high_2, low_2 = divmod(0xCD9E8D57 * counter[2], 2**32)
        counter = [high_2 ^ counter[1] ^ key[0], low_2, high_0 ^ counter[3] ^ key[1], low_0]
        key = [(key[0] + 0x9E3779B9) % 2**32, (key[1] + 0xBB67AE85) % 2**32]
    return counter


def box_muller(outputs):
    """Eight outputs make 32 normals: two words of each are radii, and two are angles."""
    radial = outputs[:, :2].ravel()
    angular = outputs[:, 2:].ravel()
    radius = np.sqrt(-2 * np.log(((radial >> 1) + 0.5) / 2**31))
    angle = (angular | 1).view(np.int32) * (np.pi / 2**32)
    mirror = np.where(angular & 1, -1, 1)
    return np.concatenate([radius * np.sin(angle), mirror * radius * np.cos(angle)])


@pytest.mark.parametrize("counter, key, output", KNOWN_ANSWERS)
def test_normals_come_from_the_published_philox(counter, key, output):
    key = words(key)
    assert philox(words(counter), key) == words(output)

    _, step, particle, rank = words(counter)
    outputs = np.array([philox([i, step, particle, rank], key) for i in range(64)], dtype=np.uint32)
    expected = np.concatenate([box_muller(eight) for eight in np.split(outputs, 8)])
    labels = np.array([particle], dtype=np.int64)
    normals = np.empty(256, dtype=np.float32)
    whole_key = key[0] + (key[1] << 32)
    kernels(8).fill_normals(whole_key, address(labels), 1, step, 1, rank, 256, 0, 1.0, address(normals))
    np.testing.assert_allclose(normals, expected, atol=1e-5)
