"""Interictal discharges, as in Falach et al. (Scientific Data 11, 1354, 2024)."""

from pydantic import Field

from omni_fm.extension import EncoderOptions, Options, Registration, hookimpl

OMNI_FM_API = 1


class ThresholdOptions(Options):
    envelope: float = Field(5, gt=0)  # SDs
    amplitude: float = Field(5, gt=0)
    gradient: float = Field(5, gt=0)
    highpass_freq: float = Field(250, ge=10)
    max_duration: float = Field(0.07, gt=0, le=1)
    epoch_len: float = Field(600, ge=1)


class TreeOptions(Options):
    ratio: float = Field(1, ge=1)  # epochs of the larger class that are kept, for each of the other
    trees: int = Field(100, ge=1, le=5000)
    leaves: int = Field(31, ge=2, le=256)


_THRESHOLD = "Spikes by the envelope above 250 Hz, or by amplitude and gradient"


@hookimpl
def omni_fm_detectors() -> list[Registration]:
    factory = "omni_fm_ied.threshold:Threshold"
    return [Registration("ied-threshold", _THRESHOLD, factory, ThresholdOptions)]


@hookimpl
def omni_fm_baselines() -> list[Registration]:
    factory = "omni_fm_ied.threshold:OnEpochs"
    return [Registration("ied-threshold", _THRESHOLD, factory, ThresholdOptions)]


@hookimpl
def omni_fm_encoders() -> list[Registration]:
    summary = "The sleep IED detector's 14 features, with no weights"
    return [Registration("ied-features", summary, "omni_fm_ied.features:Features", EncoderOptions)]


@hookimpl
def omni_fm_adapters() -> list[Registration]:
    summary = "LightGBM on the frozen encoder's embeddings, with under-sampling"
    return [Registration("ied-lgbm", summary, "omni_fm_ied.trees:Boosting", TreeOptions)]
