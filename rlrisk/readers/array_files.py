"""NumPy and SciPy arrays as the plain arrays that an .npz file holds without pickle.

A sparse array X is held in coordinate form, as X_data, X_coords and X_shape.
"""

import io
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rlrisk.arrays import Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.text import check_size, read_bytes

Arrays = dict[str, np.ndarray]
SPARSE_PARTS = ("data", "coords", "shape")
SAMPLE = 4096


class Sparse(NamedTuple):
    """A sparse array of any number of dimensions, which not every supported SciPy has."""

    data: Floats
    coords: Ints
    shape: tuple[int, ...]


def flattened(given: Mapping[str, Any], source: str) -> Arrays:
    arrays: Arrays = {}
    for name, value in given.items():
        try:
            found = _stacked(value)
        except (TypeError, ValueError, RuntimeError):
            raise RlriskError(
                f"{source}: {name} is not an array. Give a NumPy or SciPy array, or a list of "
                "them in one shape."
            ) from None
        if isinstance(found, Sparse):
            arrays |= {f"{name}_{part}": np.asarray(getattr(found, part)) for part in SPARSE_PARTS}
        else:
            arrays[name] = found
    check_size(source, "model", sum(each.nbytes for each in arrays.values()))
    return arrays


def _stacked(value: Any) -> np.ndarray | Sparse:
    if sparse.issparse(value):
        return _coordinates(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "OT":
        value = value.tolist()
    if isinstance(value, list | tuple) and any(map(sparse.issparse, value)):
        parts = [_coordinates(part) for part in value]
        (shape,) = {part.shape for part in parts}
        first = np.repeat(np.arange(len(parts)), [len(part.data) for part in parts])
        coords = np.vstack([first, np.hstack([part.coords for part in parts])])
        return Sparse(np.concatenate([part.data for part in parts]), coords, (len(parts), *shape))
    if (dense := np.asarray(value)).dtype.hasobject:
        raise TypeError
    return dense


def _coordinates(matrix: Any) -> Sparse:
    entries = sparse.coo_array(matrix)
    return Sparse(entries.data, np.array(entries.coords, np.int64), entries.shape)


def packed(arrays: Arrays) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compresslevel=1) as archive:
        for name, array in arrays.items():
            # Arbitrary reals hardly shrink, and take a second for every 20 MB to show it.
            sample = array.flat[:: array.size // SAMPLE + 1].tobytes()
            shrinks = len(zlib.compress(sample, 1)) < 0.8 * len(sample)
            archive.compression = zipfile.ZIP_DEFLATED if shrinks else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    return buffer.getvalue()


def unpacked(path: Path) -> Arrays:
    buffer, arrays = io.BytesIO(read_bytes(path, "model file")), {}
    try:
        with zipfile.ZipFile(buffer) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_size(f"{path}, unpacked,", "model file", size)
            for name in archive.namelist():
                with archive.open(name) as file:
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(
                        file, allow_pickle=False
                    )
    except RlriskError:
        raise
    except Exception as error:  # Zip, zlib and NumPy raise many kinds for a damaged file.
        if "Object arrays" in str(error):
            raise RlriskError(
                f"{path}: {name.removesuffix('.npy')} holds pickled objects, which are never "
                "loaded. Save numbers, and a sparse X as X_data, X_coords and X_shape."
            ) from None
        raise RlriskError(f"{path} is damaged or not from numpy.savez. Save it again.") from None
    return arrays


def numbers(arrays: Arrays, name: str, source: str) -> Floats:
    try:
        if arrays[name].dtype.kind in "biufU":
            return arrays[name].astype(np.float64, copy=False)
    except ValueError:
        pass
    raise RlriskError(f"{source}: {name} holds something other than real numbers. Convert it.")


def whole_numbers(arrays: Arrays, name: str, source: str) -> Ints:
    values = numbers(arrays, name, source)
    if not ((values >= 0) & (values < 2**53) & (values == values.round())).all():
        raise RlriskError(f"{source}: {name} must hold whole numbers from 0. Mend it.")
    return values.astype(np.int64)


def dense_or_sparse(arrays: Arrays, name: str, source: str) -> Floats | Sparse:
    parts = [f"{name}_{part}" for part in SPARSE_PARTS]
    given = [key for key in (name, *parts) if key in arrays]
    if given == [name]:
        return numbers(arrays, name, source)
    if given != parts:
        raise RlriskError(f"{source}: give {name}, or for a sparse one all of {', '.join(parts)}.")
    data = numbers(arrays, parts[0], source)
    coords, shape = (whole_numbers(arrays, part, source) for part in parts[1:])
    fits = data.ndim == shape.ndim == 1 and coords.shape == (len(shape), len(data))
    if not fits or (coords >= shape[:, None]).any():
        raise RlriskError(
            f"{source}: {', '.join(parts)} do not fit together. Take them from a SciPy coo_array."
        )
    return Sparse(data, coords, tuple(shape.tolist()))
