"""Which channels are selected as leads, and how their names are encoded."""

import numpy as np
import pytest

from ecgjax import io
from ecgjax.io.encoding import decoded
from tests import signals
from tests.signals import FS

ECG = signals.with_noise(signals.drawn(), 20)
PHASE = np.arange(ECG.size) / FS % 0.8


@pytest.mark.parametrize(
    ("name", "samples", "fs"),
    [
        ("EKG2", ECG[:30], 1),
        ("ECG_Beat", np.round(PHASE) * 2, FS),
        ("ECG_Cycle", PHASE, FS),
        ("ECG_T_Onsets", 0 * ECG, FS),
    ],
)
def test_an_auxiliary_channel_named_as_ecg_is_not_selected(name, samples, fs):
    chosen = io.select_leads(
        io.Recording((io.Channel(name, samples, fs), io.Channel("ECG", ECG, FS)))
    )
    assert chosen.indices == [1] and name in chosen.notice


def test_a_flat_or_coarsely_quantised_lead_is_selected():
    leads = {
        "ECG1": 0 * ECG,
        "ECG2": np.round(20 * ECG),
        "V3": np.round(PHASE),
        "ECG4": ECG * np.nan,
    }
    recording = io.Recording(tuple(io.Channel(name, x, FS) for name, x in leads.items()))
    assert io.select_leads(recording).indices == [0, 1, 2, 3]
    alone = io.Channel("ECG notch off", ECG, FS), io.Channel("Resp", ECG, FS)
    assert io.select_leads(io.Recording(alone)).indices == [0]


def test_edf_labels_are_transliterated_with_a_warning(tmp_path):
    channels = tuple(io.Channel(name, ECG, FS, "µV") for name in ("ЭКГ", "Пульс"))
    with pytest.warns(UserWarning, match="'ЭКГ' as 'EKG', 'Пульс' as"):
        io.write(io.Recording(channels), tmp_path / "a.edf")
    recording = io.read(tmp_path / "a.edf")
    assert [(c.name[:3], c.unit) for c in recording.channels] == [("EKG", "uV"), ("Pul", "uV")]


@pytest.mark.parametrize("text", ["µV", "°C", "José", "Électrode détachée", "½"])
@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_a_short_field_is_decoded_right(text, encoding):
    assert decoded(text.encode(encoding)) == text


def test_a_position_may_be_a_number():
    recording = io.Recording([io.Channel(name, ECG, FS) for name in "abc"])
    assert io.select_leads(recording, [2])[0] == io.select_leads(recording, ["2"])[0] == [2]
