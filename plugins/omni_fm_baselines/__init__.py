"""Register the general-purpose baselines, and define their options.

A baseline is a classical method that needs no encoder. It is fitted and scored on the same split
as the fine-tuned model, to show whether the model does better than something simple. A fitted
baseline is saved as text in the model folder.
"""

from pydantic import Field

from omni_fm.extension import Options, Registration, hookimpl

OMNI_FM_API = 1


class LightGBMOptions(Options):
    """Options of the baseline ``features-lgbm``."""

    trees: int = Field(
        100,
        ge=1,
        le=5000,
        description="The number of boosting rounds. Each adds one tree, or one for each class if "
        "there are more than two classes.",
    )
    leaves: int = Field(31, ge=2, le=1024, description="The largest number of leaves in a tree.")


class MlpOptions(Options):
    """Options of the baseline ``features-mlp``."""

    hidden: int = Field(
        0,
        ge=0,
        le=4096,
        description="The number of units in the hidden layer. 0 means no hidden layer, as in the "
        "Omni-iEEG paper.",
    )
    penalty: float = Field(
        1.0, ge=0, description="The strength of the L2 penalty, as scikit-learn's alpha."
    )


@hookimpl
def omni_fm_baselines() -> list[Registration]:
    """List the baselines of this plugin."""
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
            "Ranks windows by their line length alone, and learns only a threshold",
            "omni_fm_baselines.line_length:LineLength",
        ),
        Registration(
            "every-event",
            "Calls every window positive, which keeps all the detector's events",
            "omni_fm_baselines.every_event:EveryEvent",
        ),
    ]
