"""Philips' XML, versions 1.03 and 1.04. The derived representative beats are not read."""

import base64
import tempfile
import warnings
from itertools import islice
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree

from ecgjax.io import datakit, markup
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Recording

LIMB_LEADS = ["I", "II", "III", "aVR", "aVL", "aVF"]
# XLI is Philips' compression, which is based on LZW.
XLI_HEADER = 8  # bytes before each lead, of which the first four are its compressed size
XLI_CODE = 10  # bits in an LZW code


def claims(file: Peek) -> bool:
    return markup.has_root(file.text, "restingecgdata")


def read(path: Path, fs: float | None) -> Recording:
    parser = datakit.module("parsing.parsers.sierra_xml").SierraXMLParser()
    root = markup.parse(path)
    waveforms = markup.child(root, ".//parsedwaveforms")
    if is_packed := _is_xli(waveforms):
        _check_unpacked_size(base64.b64decode(waveforms.text or ""))
    # ECGDataKit accepts only a path. So it gets a temporary file that holds the XML which passed
    # ecgjax's limits, without the patient's data.
    root[:] = [markup.child(root, "documentinfo"), *root.findall("dataacquisition"), waveforms]
    with tempfile.TemporaryDirectory() as folder:
        ElementTree(root).write(checked := Path(folder, "checked.xml"), "utf-8")
        record = datakit.parse(parser, checked)
    channels = [*map(datakit.channel, record.leads)]
    if is_packed and len(channels) > 2 and [lead.name for lead in channels[:6]] != LIMB_LEADS:
        warnings.warn(
            "its leads do not start with I to aVF, so any of III, aVR, aVL and aVF may hold only "
            "its difference from what I and II give",
            stacklevel=2,
        )
    return datakit.recording(record, channels)


def _is_xli(waveforms: Element) -> bool:
    is_on = waveforms.get("compressflag", "").strip().lower() not in ("false", "0")
    method = waveforms.get("compression") or waveforms.get("compressmethod") or ""
    return method.strip().upper() == "XLI" and is_on


def _check_unpacked_size(packed: bytes) -> None:
    """Check the size of the decompressed samples, without keeping them.

    XLI data can expand 600-fold, and ECGDataKit would hold all of it in memory.
    """
    decoder, at, size = datakit.module("parsing.codecs").LzwDecoder, 0, 0
    while at < len(packed):
        start = at + XLI_HEADER
        at = start + int.from_bytes(packed[at : at + 4], "little")
        unpacked = iter(decoder(packed[start:at], XLI_CODE).read, -1)
        size += sum(1 for _ in islice(unpacked, 2 * datakit.MAX_SAMPLES + 2))
        datakit.check_size(size // 2)
