import numpy as np
import pytest

from builders import SCALP, noise, sharded, trace, write_edf
from omni_fm import InputError

OLD = "Fp1 F7 T3 T5 O1 F3 C3 P3 Fp2 F4 C4 P4 O2 F8 T4 T6 Fz Cz Pz A1 A2"
NEW = "Fp1 F7 T7 P7 O1 F3 C3 P3 Fp2 F4 C4 P4 O2 F8 T8 P8 Fz Cz Pz A1 A2"
BANANA = (
    "FP1-F7 F7-T7 T7-P7 P7-O1 FP1-F3 F3-C3 C3-P3 P3-O1 FP2-F4 F4-C4 C4-P4 P4-O2 "
    "FP2-F8 F8-T8 T8-P8 P8-O2 FZ-CZ CZ-PZ"
)
TCP = (
    "FP1-F7 F7-T7 T7-P7 P7-O1 FP2-F8 F8-T8 T8-P8 P8-O2 A1-T7 T7-C3 C3-CZ CZ-C4 C4-T8 T8-A2 "
    "FP1-F3 F3-C3 C3-P3 P3-O1 FP2-F4 F4-C4 C4-P4 P4-O2"
)


@pytest.mark.parametrize(
    ("unit", "limit"),
    [
        *((unit, "3276.7") for unit in ("uV", "UV", "uv", "µV", "μV".encode(), "µV".encode())),
        *((unit, "3.2767") for unit in ("mV", "mv", "MV")),
        ("nV", "3276700"),
    ],
)
def test_every_unit_gives_the_same_windows(tmp_path, unit, limit):
    signals = noise(12)
    shards = sharded(write_edf(tmp_path / "a.edf", signals, unit=unit, limit=limit))
    np.testing.assert_allclose(shards.read([0, 1, 2]), signals, atol=0.01)


def test_volts_become_microvolts(tmp_path):
    signals = noise(12)
    shards = sharded(write_edf(tmp_path / "a.edf", signals, unit="V", limit=".003277"))
    np.testing.assert_allclose(shards.read([0, 1, 2]), signals * 3277 / 3276.7, atol=0.01)


@pytest.mark.parametrize("unit", ["", "counts"])
def test_an_unknown_unit_is_kept_flagged_and_can_be_given(tmp_path, caplog, unit):
    signals = noise(12)
    path = write_edf(tmp_path / "a.edf", signals, unit=unit)
    shards = sharded(path)
    np.testing.assert_allclose(shards.read([0, 1, 2]), signals, atol=0.01)
    assert not shards.channels["unit_known"].any()
    assert "unit=mV" in caplog.text
    np.testing.assert_allclose(
        sharded(path, tmp_path / "b", unit="mV").read([0]), signals[:1] * 1e3, atol=5
    )


def test_an_incredible_amplitude_is_reported(tmp_path, caplog):
    sharded(write_edf(tmp_path / "a.edf", noise(12), unit="V"))
    assert "2e+07 µV, which is not credible" in caplog.text


def test_duplicates_get_distinct_names_and_other_signals_are_left_out(tmp_path):
    kept = ["FP1-F7", "T8-P8", "FZ-CZ", "T8-P8"]
    others = [
        "-",
        "-",
        "ECG",
        "EKG1-REF",
        "EMG chin",
        "Trigger",
        "DC01",
        "POL DC02",
        "SpO2",
        "Status",
    ]
    signals = noise(12, channels=14)
    shards = sharded(write_edf(tmp_path / "a.edf", signals, kept + others))
    assert list(shards.index["channel"]) == ["FP1-F7", "T8-P8", "FZ-CZ", "T8-P8#2"]
    np.testing.assert_allclose(trace(shards, "T8-P8#2"), signals[3], atol=0.01)
    reasons = shards.channels.set_index("channel")["left_out"].dropna()
    assert [reason.split()[0] for reason in reasons] == [
        *("dummy", "dummy", "ECG", "ECG", "EMG", "TRIG", "MISC", "MISC", "MISC", "TRIG")
    ]


@pytest.mark.parametrize(
    "names", [["LA1", "LA2", "LA3"], ["C3", "C4", "T4"], ["FP1", "FP2", "FP3"]]
)
def test_modality_is_asked_for_when_the_names_do_not_show_it(tmp_path, names):
    path = write_edf(tmp_path / "a.edf", noise(3, 1024), names, 1024)
    with pytest.raises(InputError, match="--modality"):
        sharded(path)
    shards = sharded(path, modality="ieeg")
    assert shards.read([0]).shape == (1, 3072)
    assert set(shards.index["sfreq"]) == {1024}


@pytest.mark.parametrize("names", [OLD, NEW])
@pytest.mark.parametrize("form", ["{}", "EEG {}-REF"])
@pytest.mark.parametrize(("montage", "expected"), [("double-banana", BANANA), ("tcp", TCP)])
def test_scalp_montages_take_old_and_new_names(tmp_path, names, form, montage, expected):
    signals = noise(12, channels=21)
    path = write_edf(tmp_path / "a.edf", signals, [form.format(name) for name in names.split()])
    shards = sharded(path, montage=montage)
    assert list(shards.index["channel"]) == expected.split()
    by_site = dict(zip(NEW.upper().split(), signals, strict=True))
    for pair in expected.split():
        first, second = pair.split("-")
        np.testing.assert_allclose(trace(shards, pair), by_site[first] - by_site[second], atol=0.01)


def test_a_recording_that_is_already_bipolar_serves_the_double_banana(tmp_path):
    signals = noise(12, channels=18)
    path = write_edf(tmp_path / "a.edf", signals[::-1], BANANA.split()[::-1])
    window = sharded(path, montage="double-banana", multichannel=True).read([0])[0]
    np.testing.assert_allclose(window, signals, atol=0.01)


@pytest.mark.parametrize(("yes", "no"), [(1, 0), ("Y", "N")])
def test_bipolar_pairs_neighbours_along_each_electrode_and_skips_bad_contacts(tmp_path, yes, no):
    names = ["LA1", "LA2", "LA3", "LA4", "LA5", "B'09", "B'10", "RH1"]
    signals = noise(3, 1024, 8)
    path = write_edf(tmp_path / "a.edf", signals, names, 1024)
    table = tmp_path / "channels.csv"
    table.write_text(
        f"channel,status,soz\nLA1,good,{yes}\nLA2,good,{no}\nLA3,bad,\nLA4,,{no}\nLA5,,{no}"
    )
    shards = sharded(path, modality="ieeg", montage="bipolar", tables__channels=table)
    assert list(shards.index["channel"]) == ["LA1-LA2", "LA4-LA5", "B'9-B'10"]
    np.testing.assert_allclose(
        shards.read([0, 1, 2]), signals[[0, 3, 5]] - signals[[1, 4, 6]], atol=0.01
    )
    assert list(shards.channels["soz"][:2]) == [yes, no]


def test_the_common_average_is_of_brain_channels_alone(tmp_path):
    signals = noise(12, channels=4)
    shards = sharded(write_edf(tmp_path / "a.edf", signals, [*SCALP, "ECG"]), montage="average")
    np.testing.assert_allclose(shards.read([0, 1, 2]), signals[:3] - signals[:3].mean(0), atol=0.01)


def test_multichannel_windows_follow_the_order_asked_for(tmp_path):
    signals = noise(24)
    path = write_edf(tmp_path / "a.edf", signals)
    shards = sharded(path, multichannel=True, channels=["cz", "FP1"])
    np.testing.assert_allclose(shards.read([1])[0], signals[[2, 0], 3072:], atol=0.01)
    assert next(shards.stream(2)).signals.shape == (2, 2, 3072)
    with pytest.raises(InputError, match="no usable channel O1"):
        sharded(path, tmp_path / "b", multichannel=True, channels=["Cz", "O1"])


def test_bipolar_refuses_two_spellings_of_one_contact_until_one_is_excluded(tmp_path):
    signals = noise(3, 1024, 3)
    path = write_edf(tmp_path / "a.edf", signals, ["POL A1", "POL A2", "EEG A1-Ref"], 1024)
    with pytest.raises(InputError, match=r"POL A1.* EEG A1-Ref name the same contact"):
        sharded(path, modality="ieeg", montage="bipolar")
    shards = sharded(path, tmp_path / "b", modality="ieeg", montage="bipolar", exclude="EEG A1-Ref")
    np.testing.assert_allclose(trace(shards, "A1-A2"), signals[0] - signals[1], atol=0.01)


def test_bipolar_lists_unpaired_contacts_and_repeated_names_as_left_out(tmp_path):
    names = ["LA1", "LA2", "RH1", "LA1", "LA1"]
    path = write_edf(tmp_path / "a.edf", noise(3, 1024, 5), names, 1024)
    shards = sharded(path, modality="ieeg", montage="bipolar")
    assert list(shards.index["channel"]) == ["LA1-LA2"]
    assert list(shards.channels.dropna(subset="left_out")["channel"]) == ["RH1", "LA1#2", "LA1#3"]
