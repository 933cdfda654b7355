"""A few named arrays and a JSON record in one small file, for what is too numerous to keep as Zarr groups.

The file is a line of JSON, then each array compressed by Blosc, then the CRC-32 of all that.
"""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numcodecs import Blosc
from numpy.typing import NDArray

from emberline_core.errors import NewerFormatError

PACKING_VERSION = 1

Arrays = dict[str, NDArray[Any]]

_CODEC = Blosc("zstd", 1, Blosc.SHUFFLE)


def pack(arrays: Mapping[str, NDArray[Any]], record: Mapping[str, Any]) -> bytes:
    parts = {
        name: _CODEC.encode(np.ascontiguousarray(each)) if each.size else b"" for name, each in arrays.items()
    }
    layout = {name: [each.dtype.str, each.shape, len(parts[name])] for name, each in arrays.items()}
    head = json.dumps({"format_version": PACKING_VERSION, "arrays": layout, "record": record})
    content = b"".join([head.encode(), b"\n", *parts.values()])
    return content + zlib.crc32(content).to_bytes(4)


def is_whole(content: bytes) -> bool:
    return len(content) > 4 and zlib.crc32(memoryview(content)[:-4]).to_bytes(4) == content[-4:]


def unpack(content: bytes) -> tuple[Arrays, dict[str, Any]]:
    """Of content that `is_whole`."""
    start = content.index(b"\n") + 1
    head, arrays = json.loads(content[:start]), {}
    NewerFormatError.check("A file of the opacity library", head["format_version"], PACKING_VERSION)
    for name, (dtype, shape, size) in head["arrays"].items():
        arrays[name] = np.empty(shape, dtype)
        if size:
            _CODEC.decode(content[start : start + size], arrays[name])
        start += size
    return arrays, head["record"]
