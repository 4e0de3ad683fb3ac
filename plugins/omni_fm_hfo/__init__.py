"""High-frequency oscillations: three detectors, a VAE of their events, and SS2LD."""

from omni_fm.extension import Registration, hookimpl
from omni_fm_hfo import options

OMNI_FM_API = 1


@hookimpl
def omni_fm_detectors() -> list[Registration]:
    return [
        Registration("ste", "HFOs by short-time energy", "omni_fm_hfo.detectors:Ste", options.Ste),
        Registration(
            "hilbert",
            "HFOs by the Hilbert envelope",
            "omni_fm_hfo.detectors:Hilbert",
            options.Hilbert,
        ),
        Registration(
            "mni", "HFOs against the stretches without rhythm", "omni_fm_hfo.mni:Mni", options.Mni
        ),
    ]


@hookimpl
def omni_fm_encoders() -> list[Registration]:
    summary = "SS2LD's residual encoder of an event's Morlet image"
    return [Registration("hfo-vae", summary, "omni_fm_hfo.networks:HfoEncoder", options.Encoder)]


@hookimpl
def omni_fm_objectives() -> list[Registration]:
    summary = "Rebuild an event's image from a few latents, with a self-adjusting β"
    return [Registration("vae", summary, "omni_fm_hfo.vae:Vae", options.Vae)]


@hookimpl
def omni_fm_adapters() -> list[Registration]:
    summary = "Find pathological HFOs by clustering a VAE's latents, with no labelled event"
    return [Registration("ss2ld", summary, "omni_fm_hfo.ss2ld:Ss2ld", options.Ss2ld)]
