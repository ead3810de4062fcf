"""BIOPAC AcqKnowledge's own files, through bioread."""

import math
import struct
import zlib
from io import BytesIO
from pathlib import Path
from typing import Any

from ecgjax.io.matlab.matfile import MAX_VALUES
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Annotation, Channel, Recording

MAX_PATTERN = 1 << 20  # slots in one round of all the channels' rates


def claims(file: Peek) -> bool:
    """It has no magic word, but a revision, the header's length and a count of channels."""
    heads = (struct.unpack_from(f"{order}2xiih", file.start.ljust(12)) for order in "<>")
    return any(30 <= rev < 256 and 256 < size < 1 << 16 and 0 < n <= 256 for rev, size, n in heads)


def read(path: Path, fs: float | None) -> Recording:
    from bioread.reader import Reader

    content = path.read_bytes()  # from memory, so that a length that it claims allocates nothing
    if (head := Reader.read_headers(BytesIO(content)).datafile) is None:
        raise ValueError("it does not begin with whole AcqKnowledge headers")
    _check_claims(head, content)
    file = Reader.read(BytesIO(content)).datafile
    channels = [
        Channel(c.name, c.data.astype(float), c.samples_per_second, c.units) for c in file.channels
    ]
    marks = [
        Annotation(m.sample_index / file.samples_per_second, None, m.text)
        for m in file.event_markers or ()
    ]
    return Recording(tuple(channels), annotations=tuple(marks))


def _check_claims(head: Any, content: bytes) -> None:
    """bioread makes room for whatever a header says."""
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
