"""Writers of a small file in each format and its variants, with what must be read from it."""

import base64
import binascii
import json
import struct
from typing import NamedTuple

import h5py
import numpy as np
import pydicom
import pyedflib
from pydicom.dataset import Dataset, FileMetaDataset
from scipy.io import savemat

COUNT = 600
A, B = np.random.default_rng(0).integers(-900, 900, (2, COUNT))
BREATH = np.round(np.sin(np.arange(COUNT) / 90), 3)
PATIENT = "Roe"


class Expected(NamedTuple):
    fs: float
    ecg: dict  # samples by name
    unit: str
    start: str | None = None
    leads: list | None = None  # the leads that the user has to choose, if any
    given_fs: float | None = None


EXPORTS = {}  # maps a file name to a function that writes the file and returns `Expected`


def export(suffix, **forms):
    """Register a writer in `EXPORTS`, and one variant for each named set of options."""

    def register(write):
        EXPORTS[write.__name__ + suffix] = write
        for name, options in forms.items():
            EXPORTS[f"{write.__name__}_{name}{suffix}"] = lambda p, o=options: write(p, **o)
        return write

    return register


def put(path, rows, delimiter="\t", end=""):
    """Write rows as delimited lines. A row that is a string is written unchanged."""
    lines = (row if isinstance(row, str) else delimiter.join(map(str, row)) + end for row in rows)
    path.write_bytes("".join(f"{line}\r\n" for line in lines).encode())


def without(samples, lost):
    """Return the samples with NaN at the indices `lost`."""
    return np.where(np.isin(np.arange(len(samples)), lost), np.nan, samples)


@export(".txt", seconds={"time": "sec", "end": ""}, untimed={"time": None})
def biopac(path, time="min", end="\t"):
    head = ["a.acq", "4 msec/sample", "2 channels", "RSP, chest", "Volts", "ECG, .5 - 35 Hz", "mV"]
    times = np.arange(COUNT) * 0.004 / (60 if time == "min" else 1)
    rows = [(time, "CH9", "CH2"), ("", COUNT, COUNT)]
    rows += zip((f"{t:.6g}" for t in times), BREATH, A / 1000, strict=True)
    put(path, [*head, *(row[not time :] for row in rows)], end=end)
    return Expected(250, {"ECG, .5 - 35 Hz": A / 1000}, "mV")


def labchart_block(samples, timed=True, first=0.0, named_units=True):
    head = ["Interval=\t0.0025 s", "ExcelDateTime=\t4.5356500000000000e+04\t05.03.2024 12:00"]
    head += ["TimeFormat=\tStartOfBlock", "DateFormat=\t", "ChannelTitle=\tBelt\tECG"]
    head += ["Range=\t10.000 V\t2.000 mV", *["UnitName=\tcm\t*", "TopValue=\t1\t*"] * named_units]
    times = np.round(first + np.arange(COUNT) * 0.0025, 4)
    rows = [[*row[not timed :]] for row in zip(times, BREATH, samples, strict=True)]
    rows[200].append("#* cough")
    return [*head, *rows]


@export(
    ".txt", untimed={"timed": False}, german={"mark": b",", "first": 61.5, "named_units": False}
)
def labchart(path, mark=b".", **form):
    put(path, labchart_block(A / 1000, **form))
    path.write_bytes(path.read_bytes().replace(b".", mark))
    return Expected(400, {"ECG": A / 1000}, "mV", "2024-03-05 12:00:00")


@export(".txt", versioned={"version": ". Version 1", "end": "", "sensor": "ECGBITREV"})
def opensignals(path, version="", end="\t", sensor="ECG"):
    device = {"sampling rate": 100, "date": "2024-3-5", "time": "9:1:2.0", "label": ["A1", "A3"]}
    device |= {"column": ["nSeq", "I1", "I2", "O1", "O2", "A1", "A3"], "sensor": ["EDA", sensor]}
    head = [f"# OpenSignals Text File Format{version}", f"# {json.dumps({'20:16': device})}"]
    rows = [(i % 16, 0, 1, 0, 0, 7, abs(a)) for i, a in enumerate(A) if i not in (40, 41)]
    put(path, [*head, "# EndOfHeader", *rows], end=end)
    ecg = {f"A3 {sensor}": without(abs(A), [40, 41])}
    return Expected(100, ecg, "counts", "2024-03-05 09:01:02")


@export(".csv", commas={"delimiter": ",", "clock": "TimestampSync", "divisor": 65})
def shimmer(path, delimiter="\t", clock="Timestamp", divisor=128):
    names = [f"S_{clock}_Unix_CAL", "S_ECG_EMG_Status1_CAL", "S_ECG_LL-RA_24BIT_CAL"]
    times = 1.70964e12 + np.arange(COUNT) * divisor / 32.768
    rows = [(f"{t / 1e12:.15f}E12", 128, a / 100) for t, a in zip(times, A, strict=True)]
    rows = [f'"sep={delimiter}"', names, ("ms", "no_units", "mV"), rows[0], *rows[3:]]
    put(path, rows, delimiter, delimiter)
    ecg = {names[2]: without(A / 100, [1, 2])}
    return Expected(32768 / divisor, ecg, "mV", "2024-03-05 12:00:00")


@export(".txt")
def polar(path):
    lost, times = range(146, 219), np.arange(COUNT) / 129.94
    rows = [
        (f"2024-03-05T12:00:{t:06.3f}", 599616000000000001 + round(t * 1e9), round(t * 1e3, 6), a)
        for i, (t, a) in enumerate(zip(times, A, strict=True))
        if i not in lost
    ]
    put(path, ["Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]", *rows], ";")
    return Expected(129.94, {"ecg": without(A, lost)}, "uV", "2024-03-05 12:00:00")


@export(".txt")
def arduino(path):
    arrivals = np.ceil(np.arange(COUNT) / 200 / 0.033) * 0.033
    values = ["!" if 50 <= i < 70 else abs(a) for i, a in enumerate(A)]
    put(path, [f"12:00:{t:06.3f} -> {x}" for t, x in zip(arrivals, values, strict=True)])
    return Expected(200, {"": without(abs(A), range(50, 70))}, "counts")


@export(".log", tight={"space": ""})
def pico(path, space=" "):
    put(path, ["! lead off" if i < 9 else f"ECG:{space}{abs(a)}" for i, a in enumerate(A)])
    return Expected(500, {"ECG": without(abs(A), range(9))}, "counts", given_fs=500)


@export(".txt", daisy={"fs": 125, "step": 2, "date": "2024-03-05 "})
def openbci(path, fs=250, step=1, date=""):
    head = ["%OpenBCI Raw EXG Data", "%Number of channels = 2", f"%Sample Rate = {fs} Hz", "%Board"]
    names = "Sample Index", "EXG Channel 0", "EXG Channel 1", "Not Used", "Not Used", "Timestamp"
    rows = [
        (i * step % 256, -187500.02, 3e4 + a, 0, 0, 1.7e9 + i // 100, f"{date}12:00:0{i // 100}.0")
        for i, a in enumerate(A)
    ]
    put(path, [*head, (*names, "Timestamp (Formatted)"), *rows], ", ")
    return Expected(fs, {"EXG Channel 1": 3e4 + A}, "uV", leads=["EXG Channel 1"])


@export(".txt", timeless={"ends": ()}, ganglion={"inputs": 4, "ends": ("12:00:00.0", 1.7e12)})
def openbci_4(path, inputs=8, ends=("12:00:00.0",)):
    head = ["%OpenBCI Raw EEG Data", "%", "%Sample Rate = 250.0 Hz", "%First Column = SampleIndex"]
    rows = [(i % 256, *[-187500.02] * (inputs - 1), a, 0.1, 0, 1, *ends) for i, a in enumerate(A)]
    put(path, [*head, *rows[:9], *rows[11:]], ", ")
    name = f"EXG Channel {inputs - 1}"
    return Expected(250, {name: without(A, [9, 10])}, "uV", leads=[name])


@export(".txt", daisy={"inputs": 16})
def openbci_5(path, inputs=8):
    head = ["%OpenBCI Raw EEG Data", f"%Number of channels = {inputs}", "%Sample Rate = 250 Hz"]
    rest = *[0.0] * 13, 1.7e9, "2024-03-05 12:00:00.000"
    rows = [(i % 256 / 1, *[-187500.02] * (inputs - 1), a, *rest) for i, a in enumerate(A)]
    put(path, [*head, "%Board = OpenBCI_GUI$BoardCytonSerial", *rows[:9], *rows[11:]], ", ")
    name = f"EXG Channel {inputs - 1}"
    return Expected(250, {name: without(A, [9, 10])}, "uV", leads=[name])


@export(".csv")
def withings(path, signals=(A,)):
    cells = (",".join(map(str, x)) for x in signals)
    rows = [f'2024-03-05T12:00:00+01:00,1,0,300,2,2,1200,1,"{cell}"' for cell in cells]
    put(path, ["date,type,format,frequency,size,duration,totalsize,wearposition,signal", *rows])
    return Expected(300, {"ECG": A}, "uV", "2024-03-05 12:00:00")


@export(".mat", packed={"do_compression": True})
def biopac_matlab(path, **options):
    about = {"labels": ["RSP", "ECG100C"], "units": ["Volts", "mV"], "isi": 2.0, "isi_units": "ms"}
    savemat(path, {"data": np.c_[BREATH, A / 1000], "start_sample": 77, **about}, **options)
    return Expected(500, {"ECG100C": A / 1000}, "mV")


@export(".mat", single={"dtype": np.float32})
def labchart_matlab(path, dtype=float, signals=(A,)):
    starts = np.array([[1], [-1], [61]]) + np.outer([1, 0, 1], np.arange(len(signals))) * 660
    content = {
        "data": np.concatenate([np.r_[BREATH[:60], x / 1e6] for x in signals]).astype(dtype),
        "datastart": starts,
        "dataend": starts + [[59], [0], [COUNT - 1]],
        "samplerate": np.outer([100, 0, 1000], np.ones(len(signals))),
        "unittextmap": np.outer([2, -1, 1], np.ones(len(signals))),
    }
    savemat(path, content | {"unittext": ["V", "cm"], "titles": ["Belt", "Off", "ECG"]})
    return Expected(1000, {"ECG": A / 1e6}, "V")


@export(".mat", timed={"timed": True})
def version_7_3(path, timed=False):
    clock = {"t": np.arange(COUNT)[None] / 500} if timed else {"fs": [[500.0]]}
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in {"x": np.float32(A)[:, None] if timed else A[None], **clock}.items():
            dataset = file.create_dataset(name, data=values, compression="gzip" if timed else None)
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    return Expected(500, {"": A}, "")


@export(".bdf")
def biosemi(path):
    scale = {"physical_min": -(2**23), "physical_max": 2**23 - 1, "dimension": "uV"}
    scale |= {"digital_min": -(2**23), "digital_max": 2**23 - 1, "sample_frequency": 200}
    with pyedflib.EdfWriter(str(path), 2, pyedflib.FILETYPE_BDFPLUS) as file:
        file.setSignalHeaders([scale | {"label": name} for name in ("EEG 1", "EEG 2")])
        file.setPatientName(PATIENT)
        file.setStartdatetime(np.datetime64("2024-03-05T12:00:00").item())
        file.writeSamples([np.int32(B), np.int32(A * 9001)], digital=True)
        file.writeAnnotation(1.5, -1, "cough")
    return Expected(200, {"EEG 2": A * 9001}, "uV", "2024-03-05 12:00:00", ["EEG 2"])


@export(".edf", zeros={"start": "00.00.0012.00.75"})
def dummy_and_no_start(path, start=""):
    head = f"{0:<8}{'':160}{start:16}{768:<8}{'':44}{3:<8}{1:<8}{2:<4}"
    fields = [("ECG", "-"), ("", ""), ("uV", ""), (-32768, 0), (32767, 0), (-32768, 0), (32767, 0)]
    widths = 16, 80, 8, 8, 8, 8, 8, 80, 8, 32
    for pair, width in zip([*fields, ("", ""), (200, 1), ("", "")], widths, strict=True):
        head += "".join(str(field).ljust(width) for field in pair)
    path.write_bytes(head.encode() + np.c_[A.reshape(3, -1), [0] * 3].astype("<i2").tobytes())
    return Expected(200, {"ECG": A}, "uV")


def tag(name, *inside, **attributes):
    stated = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{stated}>{''.join(map(str, inside))}</{name}>\n"


@export(".xml", right={"kinds": ["Rhythm"], "second": "V4R"})
def muse(path, kinds=("Median", "Rhythm"), second="II"):
    def lead(name, values):
        scale = tag("LeadAmplitudeUnitsPerBit", 4.88) + tag("LeadAmplitudeUnits", "MICROVOLTS")
        data = tag("WaveFormData", base64.encodebytes(values.astype("<i2").tobytes()).decode())
        return tag(
            "LeadData", tag("LeadSampleCountTotal", len(values)), scale, tag("LeadID", name), data
        )

    def waveform(kind, count):
        about = tag("WaveformType", kind), tag("SampleBase", 500), tag("SampleExponent", 0)
        return tag("Waveform", *about, lead("I", A[:count]), lead(second, B[:count]))

    when = tag("AcquisitionDate", "03-05-2024"), tag("AcquisitionTime", "12:00:00")
    parts = [tag("PatientDemographics", tag("PatientLastName", PATIENT))]
    parts += [tag("TestDemographics", *when)]
    parts += [waveform(kind, 50 if kind == "Median" else COUNT) for kind in kinds]
    path.write_text('<!DOCTYPE RestingECG SYSTEM "restecg.dtd">' + tag("RestingECG", *parts))
    return Expected(500, {"I": 4.88 * A, second: 4.88 * B}, "uV", "2024-03-05 12:00:00")


@export(".xml", relative={"time": "RELATIVE", "period": (4, "ms"), "unit": "mV", "origin": 0.5})
def aecg(path, time="ABSOLUTE", period=(0.004, "s"), unit="uV", origin=0):
    def sequence(code, *value):
        return tag("component", tag("sequence", tag("code", code=code), tag("value", *value)))

    def sequences(count):
        head = tag("head", value="20240305120000.000" if time == "ABSOLUTE" else 0)
        clock = sequence(f"TIME_{time}", head, tag("increment", value=period[0], unit=period[1]))
        scale = tag("origin", value=origin, unit=unit), tag("scale", value=2.5, unit=unit)
        leads = [
            sequence(f"MDC_ECG_LEAD_{name}", *scale, tag("digits", " ".join(map(str, x[:count]))))
            for name, x in {"AVR": A, "V6": B}.items()
        ]
        return tag("component", tag("sequenceSet", clock, *leads))

    series = tag("series", sequences(COUNT), tag("derivation", tag("derivedSeries", sequences(50))))
    parts = tag("effectiveTime", tag("low", value=20240305120000)), tag("name", PATIENT)
    path.write_text(tag("AnnotatedECG", *parts, tag("component", series), xmlns="urn:hl7-org:v3"))
    ecg = {"aVR": 2.5 * A + origin, "V6": 2.5 * B + origin}
    return Expected(250, ecg, unit, "2024-03-05 12:00:00")


def item(**fields):
    dataset = Dataset()
    dataset.update(fields)
    return dataset


@export(".dcm", implicit={"syntax": pydicom.uid.ImplicitVRLittleEndian, "scheme": "2:"})
def dicom(path, syntax=pydicom.uid.ExplicitVRLittleEndian, scheme="5.6.3-9-", signals=(A,)):
    def group(originality, values):
        leads = [
            item(
                ChannelSourceSequence=[item(CodeValue=f"{scheme}{code}", CodeMeaning="Ableitung")],
                ChannelSensitivityUnitsSequence=[item(CodeValue="uV")],
                ChannelSensitivity=2.5,
                ChannelSensitivityCorrectionFactor=2,
                ChannelBaseline=10,
            )
            for code in (62, 3)
        ]
        return item(
            WaveformOriginality=originality,
            NumberOfWaveformChannels=2,
            NumberOfWaveformSamples=len(values),
            SamplingFrequency=500,
            ChannelDefinitionSequence=leads,
            WaveformBitsAllocated=16,
            WaveformSampleInterpretation="SS",
            WaveformData=values.astype("<i2").tobytes(),
        )

    groups = [
        group("DERIVED", np.c_[A, B][:50]),
        *(group("ORIGINAL", np.c_[x, B]) for x in signals),
    ]
    dataset = item(PatientName=PATIENT, AcquisitionDateTime="20240305120000", SOPInstanceUID="1.2")
    dataset.update({"SOPClassUID": pydicom.uid.GeneralECGWaveformStorage})
    dataset.WaveformSequence = groups
    dataset.file_meta = FileMetaDataset(item(TransferSyntaxUID=syntax))
    dataset.save_as(path, enforce_file_format=True)
    return Expected(500, {"aVR": 5 * A + 10, "V1": 5 * B + 10}, "uV", "2024-03-05 12:00:00")


@export(".ecg", counted_together={"count": 2 * COUNT, "text": b"a note"})
def ishne(path, count=COUNT, text=b""):
    head = bytearray(b"ISHNE1.0".ljust(522, b"\0")) + text
    struct.pack_into("<4i2x3s", head, 10, len(text), count, 522, len(head), PATIENT.encode())
    struct.pack_into("<3h6x3h", head, 138, 5, 3, 2024, 12, 0, 0)
    struct.pack_into("<13h24x2h", head, 156, 2, 6, 15, *[-9] * 10, 2500, 1000)
    struct.pack_into("<h", head, 272, 200)
    struct.pack_into("<H", head, 8, binascii.crc_hqx(head[10:], 0xFFFF))
    path.write_bytes(head + np.c_[A, B].astype("<i2").tobytes())
    return Expected(200, {"II": A / 400, "V5": B / 1000}, "mV", "2024-03-05 12:00:00")


@export(".scp", differences={"order": 1}, in_turn={"second": COUNT + 1, "period": 2778})
def scp(path, order=0, second=1, period=2000, count=COUNT):
    def checked(content):
        return struct.pack("<H", binascii.crc_hqx(content, 0xFFFF)) + content

    def section(number, body):
        return checked(struct.pack("<HI2B6x", number, 16 + len(body), 20, 20) + body)

    tags = struct.pack(
        "<BH4sBHH2BBH3BB3x", 0, 4, PATIENT.encode(), 25, 4, 2024, 3, 5, 26, 3, 12, 0, 0, 255
    )
    leads = struct.pack(
        "<2B2IB2IB", 2, 4 * (second == 1), 1, count, 2, second, second + COUNT - 1, 3
    )
    stored = np.diff(np.array([A, B]), order, prepend=0).astype("<i2").tobytes()
    rhythm = struct.pack("<2H2B2H", 2500, period, order, 0, 2 * COUNT, 2 * COUNT) + stored
    sections = {1: section(1, tags), 3: section(3, leads), 6: section(6, rhythm)}
    sizes = {0: 16 + 10 * 12} | {n: len(sections.get(n, b"")) for n in range(1, 12)}
    starts = 7 + np.cumsum([0, *sizes.values()])
    table = b"".join(
        struct.pack("<HII", n, size, starts[n] * bool(size)) for n, size in sizes.items()
    )
    body = b"".join([section(0, table), *sections.values()])
    path.write_bytes(checked(struct.pack("<I", 6 + len(body)) + body))
    gap = np.full(second - 1, np.nan)
    ecg = {"II": np.r_[2.5 * A, gap], "V1": np.r_[gap, 2.5 * B]}
    return Expected(1e6 / period, ecg, "uV", "2024-03-05 12:00:00")


def xli(values):
    """Compress one lead in Philips' XLI format, with one LZW code for each byte."""
    second_diffs = 2 * values[1:-1] - values[:-2] - values[2:]
    words = np.r_[values[:2], second_diffs[1:] + 64, 0].astype(">i2")
    return lzw(words.view("u1").reshape(-1, 2).T.ravel(), second_diffs[0])


def lzw(codes, first_diff=0):
    packed = np.packbits(np.array(codes)[:, None].astype(int) >> np.arange(9, -1, -1) & 1).tobytes()
    return struct.pack("<i2xh", len(packed), first_diff) + packed


@export(".xml", unpacked={"compression": "Uncompressed"}, old={"version": "1.03"})
def philips(path, compression="XLI", version="1.04", content=None):
    first, second = 2 * A, 2 * B
    third = second - first
    leads = {"I": first, "II": second, "III": third, "aVR": -(first + second) // 2}
    leads |= {"aVL": (first - third) // 2, "aVF": (second + third) // 2, "V1": B}
    # XLI stores III to aVF as residuals from the values that I and II imply.
    if compression == "XLI":
        content = content or b"".join(map(xli, [first, second, *[0 * A] * 4, B]))
    else:
        content = np.array([*leads.values()], "<i2").tobytes()
    about = f'compression="{compression}" leadlabels="{" ".join(leads)}" resolution="5"'
    about = about if version == "1.04" else 'compressflag="True" compressmethod="XLI"'
    rows = [
        '<?xml version="1.0" encoding="utf-8"?>',
        '<restingecgdata xmlns="http://www3.medical.philips.com">',
        "<documentinfo><documenttype>PhilipsECG</documenttype>",
        f"<documentversion>{version}</documentversion></documentinfo>",
        '<dataacquisition date="2024-03-05" time="12:00:00"><signalcharacteristics>',
        "<samplingrate>500</samplingrate><signalresolution>5</signalresolution>",
        "<acquisitiontype>STD-12</acquisitiontype><numberchannelsallocated>7</numberchannelsallocated>",
        "</signalcharacteristics></dataacquisition>",
        f"<patient><generalpatientdata><name><lastname>{PATIENT}</lastname></name>",
        "</generalpatientdata></patient><waveforms>",
        f'<parsedwaveforms dataencoding="Base64" durationperchannel="{2 * COUNT}" {about}>',
        *base64.encodebytes(content).decode().split(),
        "</parsedwaveforms></waveforms></restingecgdata>",
    ]
    put(path, rows)
    return Expected(500, {name: 5 * x for name, x in leads.items()}, "uV", "2024-03-05 12:00:00")
