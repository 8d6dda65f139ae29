"""The idx array format of MNIST and its relatives."""

import math

import numpy as np

from semi_cli.errors import InputError

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def is_idx(data: bytes) -> bool:
    """Whether unpacked data begins with an idx magic number."""
    return len(data) >= 8 and data[:2] == b"\0\0" and data[2] in _TYPES and 1 <= data[3] <= 4


def parse_idx(data: bytes, source: str) -> np.ndarray:
    """The array in unpacked idx data, whose length must agree with its header."""
    if not is_idx(data):
        raise InputError(f"{source} is not an idx file. Get it again.")
    start = 4 + 4 * data[3]
    shape = [int.from_bytes(data[at : at + 4], "big") for at in range(4, start, 4)]
    dtype = np.dtype(_TYPES[data[2]])
    if len(data) != start + math.prod(shape) * dtype.itemsize or 0 in shape:
        raise InputError(f"{source} does not hold the {shape} array that its header declares. Get it again.")
    return np.frombuffer(data, dtype, offset=start).reshape(shape)
