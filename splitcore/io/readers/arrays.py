"""numpy's .npy files, which hold one traffic matrix or a series of them."""

import io
import math
import warnings

import numpy as np
from numpy.lib import format as npy

from splitcore.errors import InputError
from splitcore.io.raw_model import RawDemand, RawNetwork, RawTraffic
from splitcore.io.readers.tables import flat_series, matrix
from splitcore.text import limits
from splitcore.text.hints import ParseHints
from splitcore.text.messages import parse_field
from splitcore.text.units import parse_rate


def read_traffic(data: bytes, source: str, hints: ParseHints, network: RawNetwork) -> RawTraffic:
    """Read an array of n by n, of steps by n by n, or with a flattened matrix in each row."""
    shape = _read_validated_shape(data, source)
    array = np.load(io.BytesIO(data), allow_pickle=False)
    square = len(shape) > 1 and shape[-1] == shape[-2]
    if len(shape) == 3 and not square:
        raise InputError(f"{source}: the shape is {shape}; a series is steps by nodes by nodes")
    is_unflattened = square and (len(shape) == 3 or shape[-1] in matrix.get_valid_sizes(network))
    if is_unflattened and shape[-1] not in matrix.get_valid_sizes(network):
        sizes = " or ".join(matrix.get_valid_sizes(network).values())
        raise InputError(f"{source}: the shape is {shape}, but {network.source} has {sizes}")
    rows = array.reshape(-1, shape[-1] ** 2 if is_unflattened else shape[-1])
    pairs, unit = (
        flat_series.get_flattened_pairs(rows.shape[1], network, source),
        hints.resolve_unit("rate", source),
    )
    matrices = []
    for step, row in enumerate(rows, 1):
        location = f"{source}, matrix {step}" if len(rows) > 1 else source
        nonzero_indices = np.flatnonzero(row)
        rates = zip(
            (pairs[index] for index in nonzero_indices.tolist()),
            row[nonzero_indices].tolist(),
            strict=True,
        )
        matrices.append(
            [
                RawDemand(
                    location,
                    src,
                    dst,
                    parse_field(location, f"{src} to {dst}", parse_rate, rate, unit),
                )
                for (src, dst), rate in rates
                if src != dst or not math.isnan(rate)
            ]
        )
    return flat_series.build_series(source, matrices)


def _read_validated_shape(data: bytes, source: str) -> tuple[int, ...]:
    """Validate the header and return the shape. numpy would allocate any size that the header
    declares.
    """
    stream = io.BytesIO(data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            read = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
            shape, _, dtype = read[npy.read_magic(stream)](stream)
    except Exception:
        # The header is a Python literal, and numpy passes on whatever its parser raises.
        raise InputError(f"{source}: the header of this .npy file is damaged") from None
    if dtype.hasobject:
        raise InputError(
            f"{source}: it holds pickled objects, which could run code and are not read; "
            "save an array of numbers, as in numpy.save(path, array.astype(float))"
        )
    if dtype.kind not in "iuf" or not 1 <= len(shape) <= 3 or min(shape) < 1:
        raise InputError(
            f"{source}: expected a matrix of numbers, not {dtype} in the shape {shape}"
        )
    limits.check_limit(limits.ROWS, math.prod(shape), "cells", source)
    if len(data) - stream.tell() < math.prod(shape) * dtype.itemsize:
        raise InputError(f"{source}: the file ends before its array does")
    return tuple(shape)
