"""Compressing and decompressing the gzip chunks of a dataset with ISA-L, on several threads.

HDF5 itself uses zlib on one thread, which takes about as long as the denoising.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from isal import isal_zlib
from jaxtyping import Real

from ecgjax.io import boxes
from ecgjax.io.boxes import Box, Stored
from ecgjax.io.hdf5 import filters
from ecgjax.io.hdf5.files import Dataset
from ecgjax.io.hdf5.filters import GZIP, SHUFFLE

MIN_VALUES = 1 << 11  # for smaller chunks, Python's overhead per chunk outweighs the gain
THREADS = 4


def fastest(dataset: Dataset) -> Stored:
    """Return a `Gzipped` wrapper if one supports this dataset, or else the dataset itself."""
    from h5py import h5t

    codes = [x.code for x in filters.of(dataset)]
    # Exclude types that HDF5 has to convert, such as 12 bits stored in 16.
    is_plain = dataset.id.get_type() == h5t.py_create(dataset.dtype)
    if is_plain and codes in ([GZIP], [SHUFFLE, GZIP]) and math.prod(dataset.chunks) >= MIN_VALUES:
        return Gzipped(dataset, SHUFFLE in codes)
    return dataset


class Gzipped:
    """A gzip-compressed dataset whose chunks are read and written without HDF5's filters."""

    def __init__(self, dataset: Dataset, is_shuffled: bool) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape, dataset.dtype
        self.chunks = dataset.chunks
        # Shuffling stores the first bytes of all values, then their second bytes, and so on.
        self._planes = self.dtype.itemsize if is_shuffled else 1

    def __getitem__(self, box: Box) -> Real[np.ndarray, "..."]:
        values = np.empty(boxes.shape_of(box), self.dtype)

        def read(part: Box, place: Box) -> None:
            values[place] = self._read(part)

        self._for_each_chunk(box, read)
        return values

    def __setitem__(self, box: Box, values: Real[np.ndarray, "..."]) -> None:
        """Write the values of a box, which must consist of whole chunks."""
        self._for_each_chunk(box, lambda part, place: self._write(part, values[place]))

    def _for_each_chunk(self, box: Box, work: Callable[[Box, Box], None]) -> None:
        """Call `work` on a pool of threads for each chunk that the box overlaps.

        Its arguments are the overlap in the dataset's coordinates, and in those of the box.
        """
        parts, corner = [*boxes.cut(box, self.chunks)], [x.start for x in box]
        with ThreadPoolExecutor(THREADS) as pool:
            list(pool.map(work, parts, (boxes.relative(part, corner) for part in parts)))

    def _read(self, part: Box) -> Real[np.ndarray, "..."]:
        corner = tuple(x.start - x.start % n for x, n in zip(part, self.chunks, strict=True))
        if (stored := self._decompress(corner)) is None:
            return self._dataset[part]
        planes = np.frombuffer(stored, np.uint8).reshape(self._planes, -1)
        ordered = np.stack([*planes], -1) if self._planes > 1 else planes
        return ordered.ravel().view(self.dtype).reshape(self.chunks)[boxes.relative(part, corner)]

    def _decompress(self, corner: tuple[int, ...]) -> bytes | None:
        """Decompress the chunk that starts at `corner`.

        Return None for a chunk that is absent, damaged or uncompressed, which is left to HDF5.
        """
        size = math.prod(self.chunks) * self.dtype.itemsize
        decompressor = isal_zlib.decompressobj()
        try:
            skipped_filters, compressed = self._dataset.id.read_direct_chunk(corner)
            stored = decompressor.decompress(compressed, size + 1)
        except (OSError, RuntimeError, isal_zlib.error):  # type: ignore[misc]
            return None
        return stored if not skipped_filters and decompressor.eof and len(stored) == size else None

    def _write(self, part: Box, values: Real[np.ndarray, "..."]) -> None:
        corner, chunk = tuple(x.start for x in part), np.zeros(self.chunks, self.dtype)
        chunk[boxes.relative(part, corner)] = values
        planes = chunk.ravel().view(np.uint8).reshape(-1, self._planes).T
        self._dataset.id.write_direct_chunk(corner, isal_zlib.compress(planes.ravel().data, 1))
