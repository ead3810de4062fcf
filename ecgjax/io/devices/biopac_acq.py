"""BIOPAC AcqKnowledge's native .acq files, which are read with bioread."""

import math
import struct
import zlib
from io import BytesIO
from pathlib import Path
from typing import Any

from ecgjax.io.matlab.matfile import MAX_VALUES
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Annotation, Channel, Recording

MAX_PATTERN = 1 << 20  # the limit on the length of the pattern in which the channels interleave


def claims(file: Peek) -> bool:
    """Recognise a plausible revision, header length and number of channels.

    The format has no magic number.
    """
    heads = (struct.unpack_from(f"{order}2xiih", file.start.ljust(12)) for order in "<>")
    return any(30 <= rev < 256 and 256 < size < 1 << 16 and 0 < n <= 256 for rev, size, n in heads)


def read(path: Path, fs: float | None) -> Recording:
    from bioread.reader import Reader

    # Parse from memory, so that a corrupt length field cannot cause a large allocation.
    content = path.read_bytes()
    if (head := Reader.read_headers(BytesIO(content)).datafile) is None:
        raise ValueError("it does not begin with whole AcqKnowledge headers")
    _check_sizes(head, content)
    file = Reader.read(BytesIO(content)).datafile
    channels = [
        Channel(c.name, c.data.astype(float), c.samples_per_second, c.units) for c in file.channels
    ]
    marks = [
        Annotation(m.sample_index / file.samples_per_second, None, m.text)
        for m in file.event_markers or ()
    ]
    return Recording(tuple(channels), annotations=tuple(marks))


def _check_sizes(head: Any, content: bytes) -> None:
    """Check the sizes in the header, since bioread allocates whatever a header states."""
    counts, dividers = zip(
        *((c.point_count, c.frequency_divider) for c in head.channels), strict=True
    )
    if min(counts) < 0 or min(dividers) < 1 or math.lcm(*dividers) * len(counts) > MAX_PATTERN:
        raise ValueError("its header has an impossible count of samples or rate")
    if sum(counts) > MAX_VALUES:
        raise ValueError(f"it has more than the limit of {MAX_VALUES:,} values")
    if not head.is_compressed:
        if sum(channel.data_length for channel in head.channels) > len(content):
            raise ValueError(f"it claims {sum(counts):,} samples, in {len(content):,} bytes")
        return
    for channel, packed in zip(head.channels, head.channel_compression_headers or (), strict=True):
        body = memoryview(content)[packed.compressed_data_offset :][: packed.compressed_data_len]
        if (
            len(zlib.decompressobj().decompress(body, channel.data_length + 1))
            != channel.data_length
        ):
            raise ValueError(f"its channel {channel.name!r} unpacks to another size than it claims")
