"""Register the plugins for high-frequency oscillations (HFOs).

- ``ste``, ``hilbert`` and ``mni`` are rule-based detectors, which find candidate events.
- ``hfo-vae`` and ``vae`` are the encoder and the objective of a variational autoencoder (VAE) of
  those events.
- ``ss2ld`` is an adapter that uses the VAE to find the pathological events, with no labelled event.

docs/detect.md describes the detectors, and docs/hfo.md describes the rest.
"""

from omni_fm.extension import Registration, hookimpl
from omni_fm_hfo.options import (
    HfoEncoderOptions,
    HilbertOptions,
    MniOptions,
    Ss2ldOptions,
    SteOptions,
    VaeOptions,
)

OMNI_FM_API = 1


@hookimpl
def omni_fm_detectors() -> list[Registration]:
    return [
        Registration("ste", "HFOs by short-time energy", "omni_fm_hfo.detectors:Ste", SteOptions),
        Registration(
            "hilbert",
            "HFOs by the Hilbert envelope",
            "omni_fm_hfo.detectors:Hilbert",
            HilbertOptions,
        ),
        Registration(
            "mni", "HFOs by energy above a non-rhythmic baseline", "omni_fm_hfo.mni:Mni", MniOptions
        ),
    ]


@hookimpl
def omni_fm_encoders() -> list[Registration]:
    summary = "SS2LD's residual encoder of an event's Morlet image"
    return [Registration("hfo-vae", summary, "omni_fm_hfo.networks:HfoEncoder", HfoEncoderOptions)]


@hookimpl
def omni_fm_objectives() -> list[Registration]:
    summary = "Reconstruct an event's image from a few latents, with a self-adjusting β"
    return [Registration("vae", summary, "omni_fm_hfo.vae:Vae", VaeOptions)]


@hookimpl
def omni_fm_adapters() -> list[Registration]:
    summary = "Find pathological HFOs by clustering a VAE's latents, with no labelled event"
    return [Registration("ss2ld", summary, "omni_fm_hfo.ss2ld:Ss2ld", Ss2ldOptions)]
