"""Register the models that the EpiNT and Omni-iEEG papers compare.

An encoder turns a window of signal into tokens and one embedding. An objective is the loss that
pretrains an encoder. Both are registered by their import paths, so listing them does not import
torch. docs/models.md has a table of the models, with their sizes and their departures from their
papers.
"""

from omni_fm.extension import Registration, hookimpl
from omni_fm_models.convolutional_options import (
    AtcNetOptions,
    BridgeOptions,
    ConformerOptions,
    CspNetOptions,
    EEGNetOptions,
    InceptionOptions,
    TinySleepNetOptions,
)
from omni_fm_models.omni_ieeg_options import (
    ClapOptions,
    LstmAttentionOptions,
    PyHfoOptions,
    SeegNetOptions,
    TimeConvOptions,
    TimesNetOptions,
)
from omni_fm_models.transformer_options import (
    AlignedVqOptions,
    BrantOptions,
    MaeEegOptions,
    MaeOptions,
    MaskedPatchesOptions,
    MomentOptions,
    PatchTSTOptions,
    VqMtmOptions,
)

OMNI_FM_API = 1


@hookimpl
def omni_fm_encoders() -> list[Registration]:
    """List the encoders of this plugin."""
    return [
        Registration(
            "mae-eeg",
            "A masked autoencoder's Transformer",
            "omni_fm_models.mae_eeg:MaeEeg",
            MaeEegOptions,
        ),
        Registration(
            "brant",
            "Transformers over time and over channels, with band powers",
            "omni_fm_models.brant:Brant",
            BrantOptions,
        ),
        Registration(
            "moment",
            "T5's encoder over short patches",
            "omni_fm_models.moment:Moment",
            MomentOptions,
        ),
        Registration(
            "patchtst",
            "A batch-normalised Transformer over patches",
            "omni_fm_models.patchtst:PatchTST",
            PatchTSTOptions,
        ),
        Registration(
            "vq-mtm",
            "A BERT-style Transformer over patches",
            "omni_fm_models.vq_mtm:VqMtm",
            VqMtmOptions,
        ),
        Registration(
            "eegnet",
            "A compact network of separable convolutions",
            "omni_fm_models.eegnet:EEGNet",
            EEGNetOptions,
        ),
        Registration(
            "cspnet",
            "Common spatial patterns before EEGNet",
            "omni_fm_models.cspnet:CspNet",
            CspNetOptions,
        ),
        Registration(
            "tinysleepnet",
            "Four convolutions and an LSTM",
            "omni_fm_models.tinysleepnet:TinySleepNet",
            TinySleepNetOptions,
        ),
        Registration(
            "eeg-conformer",
            "Convolutions, then a Transformer (braindecode)",
            "omni_fm_models.braindecode_models:build_conformer",
            ConformerOptions,
        ),
        Registration(
            "eeg-inception",
            "Convolutions at three scales (braindecode)",
            "omni_fm_models.braindecode_models:build_inception",
            InceptionOptions,
        ),
        Registration(
            "atcnet",
            "Convolutions, attention and a causal network (braindecode)",
            "omni_fm_models.braindecode_models:build_atcnet",
            AtcNetOptions,
        ),
        Registration(
            "braindecode",
            "Any model of braindecode, by its class's name",
            "omni_fm_models.bridge:Bridge",
            BridgeOptions,
        ),
        Registration(
            "pyhfo-resnet",
            "ResNet-18 on an event's Morlet image",
            "omni_fm_models.resnets:PyHfo",
            PyHfoOptions,
        ),
        Registration(
            "lstm-attention",
            "A bidirectional LSTM with attention",
            "omni_fm_models.lstm_attention:LstmAttention",
            LstmAttentionOptions,
        ),
        Registration(
            "timesnet",
            "2-D convolutions over a signal folded by its periods",
            "omni_fm_models.timesnet:TimesNet",
            TimesNetOptions,
        ),
        Registration(
            "seeg-net",
            "Three convolutional branches, and an LSTM with attention",
            "omni_fm_models.seeg_net:SeegNet",
            SeegNetOptions,
        ),
        Registration(
            "timeconv-cnn",
            "ResNet-18 on a long Morlet image, shortened in time",
            "omni_fm_models.resnets:TimeConv",
            TimeConvOptions,
        ),
        Registration(
            "clap",
            "CLAP's audio encoder, on a window's log-mel spectrogram",
            "omni_fm_models.clap:Clap",
            ClapOptions,
        ),
    ]


@hookimpl
def omni_fm_objectives() -> list[Registration]:
    """List the pretraining objectives of this plugin."""
    return [
        Registration(
            "masked-patches",
            "Reconstruct masked patches with a linear head",
            "omni_fm_models.masked_patches:MaskedPatches",
            MaskedPatchesOptions,
        ),
        Registration(
            "mae",
            "Encode the visible patches, and decode the rest with a Transformer",
            "omni_fm_models.mae_eeg:Mae",
            MaeOptions,
        ),
        Registration(
            "aligned-vq",
            "Predict the frozen codes of masked, phase-aligned patches",
            "omni_fm_models.vq_mtm:AlignedVq",
            AlignedVqOptions,
        ),
    ]
