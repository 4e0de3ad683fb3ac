"""The models that the EpiNT and Omni-iEEG papers compare. docs/models.md has their table."""

from omni_fm.extension import Options, Registration, hookimpl
from omni_fm_models import options as o

OMNI_FM_API = 1

_Rows = list[tuple[str, str, str, type[Options]]]

_ENCODERS: _Rows = [
    ("mae-eeg", "A masked autoencoder's Transformer", "mae_eeg:MaeEeg", o.MaeEeg),
    ("brant", "Transformers over time and over channels, with band powers", "brant:Brant", o.Brant),
    ("moment", "T5's encoder over short patches", "moment:Moment", o.Moment),
    ("patchtst", "A batch-normalised Transformer over patches", "patchtst:PatchTST", o.PatchTST),
    ("vq-mtm", "A BERT-style Transformer over patches", "vq_mtm:VqMtm", o.VqMtm),
    ("eegnet", "A compact network of separable convolutions", "eegnet:EEGNet", o.EEGNet),
    ("cspnet", "Common spatial patterns before EEGNet", "cspnet:CspNet", o.CspNet),
    ("tinysleepnet", "Four convolutions and an LSTM", "tinysleepnet:TinySleepNet", o.TinySleepNet),
    (
        "eeg-conformer",
        "Convolutions, then a Transformer (braindecode)",
        "bridged:conformer",
        o.Conformer,
    ),
    (
        "eeg-inception",
        "Convolutions at three scales (braindecode)",
        "bridged:inception",
        o.Inception,
    ),
    (
        "atcnet",
        "Convolutions, attention and a causal network (braindecode)",
        "bridged:atcnet",
        o.AtcNet,
    ),
    ("braindecode", "Any model of braindecode, by its class's name", "bridge:Bridge", o.Bridge),
    ("pyhfo-resnet", "ResNet-18 on an event's Morlet image", "resnets:PyHfo", o.PyHfo),
    (
        "lstm-attention",
        "A bidirectional LSTM with attention",
        "lstm_attention:LstmAttention",
        o.LstmAttention,
    ),
    (
        "timesnet",
        "2-D convolutions over a signal folded by its periods",
        "timesnet:TimesNet",
        o.TimesNet,
    ),
    (
        "seeg-net",
        "Three convolutional branches, and an LSTM with attention",
        "seeg_net:SeegNet",
        o.SeegNet,
    ),
    (
        "timeconv-cnn",
        "ResNet-18 on a long Morlet image, shortened in time",
        "resnets:TimeConv",
        o.TimeConv,
    ),
    ("clap", "CLAP's audio tower, which hears a window as sound", "clap:Clap", o.Clap),
]
_OBJECTIVES: _Rows = [
    (
        "masked-patches",
        "Reconstruct hidden patches with a linear head",
        "masked_patches:MaskedPatches",
        o.MaskedPatches,
    ),
    (
        "mae",
        "Encode the visible patches, and decode the rest with a Transformer",
        "mae_eeg:Mae",
        o.Mae,
    ),
    (
        "aligned-vq",
        "Predict the frozen codes of masked, phase-aligned patches",
        "vq_mtm:AlignedVq",
        o.AlignedVq,
    ),
]


def _registered(rows: _Rows) -> list[Registration]:
    return [
        Registration(name, summary, f"{__name__}.{factory}", options)
        for name, summary, factory, options in rows
    ]


@hookimpl
def omni_fm_encoders() -> list[Registration]:
    return _registered(_ENCODERS)


@hookimpl
def omni_fm_objectives() -> list[Registration]:
    return _registered(_OBJECTIVES)
