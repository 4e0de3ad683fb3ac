"""Use the audio encoder of CLAP on EEG, as the Omni-iEEG paper does.

References: Wu et al. (2023) for CLAP (contrastive language-audio pretraining). Duan, Zhang et al.,
"Omni-iEEG: A Large-Scale, Comprehensive iEEG Dataset and Benchmark for Epilepsy Research", Appendix
E.3, for its use on EEG. CLAP has two "towers", one for text and one for audio. Only the audio tower
(HTS-AT) is used here, and it comes from the transformers library.

A window is treated as audio at the window's sampling rate. It becomes a log-mel spectrogram with 64
bands, an FFT of 1,024 samples and a hop of 100 samples. A minute at 1,000 Hz gives 601 frames.

Departures from the papers:

- The spectrogram is stretched or shrunk to fit the tower's input image. So CLAP's "fusion" layers,
  which combine the pieces of a long clip, are not used, and their weights are not loaded.
- The classification head is one linear layer. It is not in this file: fine-tuning adds it.
"""

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional
from transformers import ClapAudioConfig, ClapAudioModel
from transformers.audio_utils import mel_filter_bank

from omni_fm.extension import (
    Encoded,
    Encoder,
    InputError,
    InputNeeds,
    WindowShape,
    load_strictly,
    read_weights,
    standardised,
)
from omni_fm_models.omni_ieeg_options import ClapOptions
from omni_fm_models.windows import require_samples

N_MELS = 64
FFT_SAMPLES = 1024
HOP_SAMPLES = 100
_MIN_POWER = 1e-10  # -100 dB; keeps the logarithm finite

# Parts of the keys in a CLAP checkpoint.
_TOWER_PREFIX = "audio_encoder."
_FUSION_PREFIXES = ("patch_embed.fusion_model.", "patch_embed.mel_conv2d.")
_POSITION_INDEX = "relative_position_index"


class Clap(Encoder):
    """Encode the log-mel spectrogram of a single-channel window with CLAP's audio tower.

    The embedding is the mean of the states of the tower's last stage.

    Attributes
    ----------
    filters : Tensor, shape (n_frequencies, n_mels)
        The mel filter bank.
    """

    filters: Tensor

    def __init__(self, options: ClapOptions, shape: WindowShape) -> None:
        super().__init__()
        # The STFT pads by reflecting half an FFT's length, which needs a longer window than that.
        require_samples(shape, FFT_SAMPLES // 2 + 1)
        self.options = options
        n_stages = len(options.depths)
        self.dim = options.width * 2 ** (n_stages - 1)
        self.needs = InputNeeds(samples=shape.samples, sfreq=shape.sfreq)
        config = ClapAudioConfig(
            num_mel_bins=N_MELS,
            spec_size=options.image,
            patch_embeds_hidden_size=options.width,
            hidden_size=self.dim,
            depths=options.depths,
            num_attention_heads=options.heads,
            hidden_dropout_prob=options.dropout,
        )
        self.tower = ClapAudioModel(config).audio_encoder
        filter_bank = mel_filter_bank(
            num_frequency_bins=FFT_SAMPLES // 2 + 1,
            num_mel_filters=N_MELS,
            min_frequency=0,
            max_frequency=shape.sfreq / 2,
            sampling_rate=shape.sfreq,
            norm="slaney" if options.mel == "slaney" else None,
            mel_scale=options.mel,
        )
        self.register_buffer("filters", torch.tensor(filter_bank).float(), persistent=False)

    def log_mel(self, waveforms: Tensor) -> Tensor:
        """Map waveforms (batch, time) to log-mel spectrograms (batch, frames, mels) in dB."""
        with torch.autocast(waveforms.device.type, enabled=False):
            taper = torch.hann_window(FFT_SAMPLES, device=waveforms.device)
            spectra = torch.stft(
                waveforms, FFT_SAMPLES, HOP_SAMPLES, window=taper, return_complex=True
            )
            power = spectra.abs() ** 2
            mel_power = power.mT @ self.filters
            return 10 * mel_power.clamp(min=_MIN_POWER).log10()

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, 1, time) in µV. Each position in the last feature map gives one token."""
        # `microvolts` is a fixed scale to divide by. With None, each window is z-scored.
        waveforms = standardised(signals, self.options.microvolts)[:, 0]
        spectrograms = self.log_mel(waveforms)[:, None]  # (batch, 1, frames, mels)
        # The tower stretches a short spectrogram to fill its image, but refuses a long one.
        max_frames = self.options.image**2 // N_MELS
        if spectrograms.shape[2] > max_frames:
            spectrograms = functional.adaptive_avg_pool2d(spectrograms, (max_frames, N_MELS))
        states = self.tower(spectrograms).last_hidden_state
        tokens = rearrange(states, "batch dim freq time -> batch (time freq) dim")
        return Encoded(tokens=tokens, embedding=tokens.mean(dim=1))

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output. Each stage of the tower is one layer."""
        *earlier_stages, last_stage = self.tower.layers
        input_layer = nn.ModuleList([self.tower.batch_norm, self.tower.patch_embed])
        output_layer = nn.ModuleList([last_stage, self.tower.norm])
        return [input_layer, *earlier_stages, output_layer]

    def load_pretrained(self) -> str | None:
        """Load the audio tower from the checkpoint ``options.weights``, and return its name."""
        source = self.options.weights
        if not source:
            return None
        saved_tensors = {
            key.partition(_TOWER_PREFIX)[2]: tensor
            for key, tensor in read_weights(source).items()
            if _TOWER_PREFIX in key
        }
        if not saved_tensors:
            raise InputError(
                f"The checkpoint {source} has no CLAP audio encoder. "
                "Set model.weights to a CLAP model."
            )
        # CLAP's feature extractor in transformers uses HTK mel filters for models with fusion, and
        # Slaney's for the others. So the fusion layers show which filters the weights expect.
        has_fusion = any(key.startswith(_FUSION_PREFIXES) for key in saved_tensors)
        trained_mel = "htk" if has_fusion else "slaney"
        if trained_mel != self.options.mel:
            raise InputError(
                f"The checkpoint {source} was trained with another kind of mel filter bank. "
                f"Set model.mel={trained_mel}."
            )

        tensors = {
            key: tensor
            for key, tensor in saved_tensors.items()
            if not key.startswith(_FUSION_PREFIXES) and _POSITION_INDEX not in key
        }
        # Only some releases of transformers save the position indices. They are computed and not
        # learned, so the tower keeps the ones that it has.
        for key, tensor in self.tower.state_dict().items():
            if _POSITION_INDEX in key:
                tensors[key] = tensor
        remedy = (
            "Set model.width, depths, heads and image to the sizes in the checkpoint's config.json."
        )
        load_strictly(self.tower, tensors, source, remedy)
        return source
