"""Read the columns of a NumPy array, without ever unpickling."""

import io
import math
import warnings
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from ..text import FormatError
from .labels import read_label
from .table import Column, Table, check_size

_REMEDY = "save real numbers, as in numpy.save(name, numpy.column_stack([time, signal]))"


def is_npy(data: bytes) -> bool:
    """Tell a NumPy file by its first bytes."""
    return data.startswith(npy.MAGIC_PREFIX)


def read_npy_table(path: Path, data: bytes) -> Table:
    """Read one column, a matrix whose longer side is time, or an array with named fields."""
    stream = io.BytesIO(data)
    try:
        first = npy.read_magic(stream) == (1, 0)
        with warnings.catch_warnings(action="ignore"):
            read = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            shape, fortran, dtype = read(stream)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise FormatError(path, "the array's header is damaged", "save it again") from None
    kinds = [dtype[name] for name in dtype.names] if dtype.names else [dtype]
    if any(kind.kind not in "fiub" for kind in kinds):
        raise FormatError(path, "the array holds objects, text or complex numbers", _REMEDY)
    sides = sorted(side for side in shape if side != 1)
    if not 1 <= len(sides) <= (1 if dtype.names else 2) or sides[0] < 1:
        raise FormatError(path, f"an array of shape {shape} is not a trace", _REMEDY)
    check_size(path, sides[-1], len(kinds) * math.prod(sides[:-1]))
    if len(data) - stream.tell() < math.prod(shape) * dtype.itemsize:
        raise FormatError(path, "the array is cut short", "save or copy it again")

    array = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    array = array.reshape(shape, order="F" if fortran else "C").squeeze()
    if dtype.names:
        named = [(name, array[name]) for name in dtype.names]
    else:
        named = [("", row) for row in np.atleast_2d(array.T if len(array) == sides[-1] else array)]
    with np.errstate(all="ignore"):
        columns = [Column(read_label(name), values.astype(np.float64)) for name, values in named]
    return Table(path, columns)
