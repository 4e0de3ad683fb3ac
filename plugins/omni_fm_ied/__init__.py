"""Register the plugins that detect interictal epileptiform discharges (IEDs, or spikes).

They follow Falach et al., Scientific Data 11, 1354 (2024). The paper's detector is the encoder
``ied-features`` together with the adapter ``ied-lgbm``. It classifies windows of 250 ms, which the
paper calls epochs. ``ied-threshold`` is the rule-based method that the paper compares it with.
docs/ied.md shows how to use them.
"""

from pydantic import Field

from omni_fm.extension import EncoderOptions, Options, Registration, hookimpl

OMNI_FM_API = 1


class ThresholdOptions(Options):
    """Options of ``ied-threshold``, which is both a detector and a baseline."""

    envelope: float = Field(
        5,
        gt=0,
        description="The threshold on the envelope of the high-pass filtered signal, in SDs above "
        "its mean.",
    )
    amplitude: float = Field(
        5,
        gt=0,
        description="The threshold on the signal's distance from its mean, in SDs. The gradient "
        "must also exceed its threshold nearby.",
    )
    gradient: float = Field(
        5, gt=0, description="The threshold on the gradient's distance from its mean, in SDs."
    )
    highpass_freq: float = Field(
        250, ge=10, description="The cutoff of the high-pass filter before the envelope, in Hz."
    )
    max_duration: float = Field(
        0.07,
        gt=0,
        le=1,
        description="A spike must be shorter than this, in seconds. Detections that are less than "
        "half of this apart are joined first.",
    )
    epoch_len: float = Field(
        600,
        ge=1,
        description="The approximate length of signal over which each mean and SD is computed, "
        "in seconds.",
    )


class TreeOptions(Options):
    """Options of the adapter ``ied-lgbm``."""

    ratio: float = Field(
        1,
        ge=1,
        description="How many training windows of the larger class are kept for each window of "
        "the smaller class.",
    )
    trees: int = Field(100, ge=1, le=5000, description="The number of boosted trees.")
    leaves: int = Field(31, ge=2, le=256, description="The largest number of leaves in a tree.")


_THRESHOLD_SUMMARY = "Spikes by the envelope above 250 Hz, or by amplitude and gradient"


@hookimpl
def omni_fm_detectors() -> list[Registration]:
    """Offer the threshold method as a detector, which runs on whole recordings."""
    factory = "omni_fm_ied.threshold:ThresholdDetector"
    return [Registration("ied-threshold", _THRESHOLD_SUMMARY, factory, ThresholdOptions)]


@hookimpl
def omni_fm_baselines() -> list[Registration]:
    """Offer the threshold method as a baseline, which is scored on the same windows as a model."""
    factory = "omni_fm_ied.threshold:ThresholdBaseline"
    return [Registration("ied-threshold", _THRESHOLD_SUMMARY, factory, ThresholdOptions)]


@hookimpl
def omni_fm_encoders() -> list[Registration]:
    """Offer the paper's features as an encoder."""
    summary = "The sleep IED detector's 14 features, with no weights"
    factory = "omni_fm_ied.features:FeatureEncoder"
    return [Registration("ied-features", summary, factory, EncoderOptions)]


@hookimpl
def omni_fm_adapters() -> list[Registration]:
    """Offer the paper's classifier as an adapter, which fits it to an encoder's embeddings."""
    summary = "LightGBM on the frozen encoder's embeddings, with under-sampling"
    factory = "omni_fm_ied.trees:LightGBMAdapter"
    return [Registration("ied-lgbm", summary, factory, TreeOptions)]
