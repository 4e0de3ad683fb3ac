"""Adapters: the ways to fit an encoder to a task."""

from pydantic import Field

from omni_fm.extension import Options, Registration, hookimpl


class ProbeOptions(Options):
    c: float = Field(0.3, gt=0)  # the inverse of the strength of the L2 penalty


class GradientOptions(Options):
    head_dropout: float = Field(0.1, ge=0, lt=1)


@hookimpl
def omni_fm_adapters() -> list[Registration]:
    return [
        Registration(
            "linear-probe",
            "Logistic regression on the frozen encoder's embeddings",
            "omni_fm_adapters.probe:LinearProbe",
            ProbeOptions,
        ),
        Registration(
            "last-layer",
            "Train the head and the encoder's last layer",
            "omni_fm_adapters.gradient:last_layer",
            GradientOptions,
        ),
        Registration(
            "full",
            "Train the head and the whole encoder",
            "omni_fm_adapters.gradient:full",
            GradientOptions,
        ),
    ]
