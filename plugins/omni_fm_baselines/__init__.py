"""Baselines: what a model has to beat."""

from pydantic import Field

from omni_fm.extension import Options, Registration, hookimpl

OMNI_FM_API = 1


class LightGBMOptions(Options):
    trees: int = Field(100, ge=1, le=5000)
    leaves: int = Field(31, ge=2, le=1024)


class MlpOptions(Options):
    hidden: int = Field(0, ge=0, le=4096)  # 0 is the paper's single layer
    penalty: float = Field(1.0, ge=0)


@hookimpl
def omni_fm_baselines() -> list[Registration]:
    return [
        Registration(
            "features-lgbm",
            "LightGBM on band powers and other classic features",
            "omni_fm_baselines.lgbm:FeaturesLightGBM",
            LightGBMOptions,
        ),
        Registration(
            "features-mlp",
            "Omni-iEEG's one-layer perceptron on its classic features",
            "omni_fm_baselines.mlp:FeaturesMlp",
            MlpOptions,
        ),
        Registration(
            "line-length",
            "Ranks windows by their line length alone, and learns only a scale",
            "omni_fm_baselines.line_length:LineLength",
        ),
        Registration(
            "every-event",
            "Calls every window positive, so that a rate is the detector's own",
            "omni_fm_baselines.every_event:EveryEvent",
        ),
    ]
