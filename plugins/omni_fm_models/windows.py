"""Prepare windows for an encoder: check their length, crop them, and cut them into patches.

An encoder is built for one ``WindowShape``: a number of channels, a number of samples and a
sampling rate. It states which windows it accepts in an ``InputNeeds``, which the platform checks.
"""

from einops import rearrange
from torch import Tensor

from omni_fm.extension import InputError, InputNeeds, WindowShape, standardised
from omni_fm_models.transformer_options import TransformerOptions


def standardised_patches(signals: Tensor, options: TransformerOptions) -> Tensor:
    """Centre and scale each channel of each window, and cut it into patches that do not overlap.

    Parameters
    ----------
    signals : Tensor, shape (batch, n_channels, n_times)
        Signal in µV. ``n_times`` must be a multiple of ``options.patch``.
    options : TransformerOptions
        Gives the scale (``microvolts``) and the number of samples in a patch (``patch``).

    Returns
    -------
    Tensor, shape (batch, n_channels, n_patches, options.patch)
    """
    scaled = standardised(signals, options.microvolts)
    return rearrange(
        scaled, "batch channel (patch sample) -> batch channel patch sample", sample=options.patch
    )


def count_patches(n_samples: int, patch_samples: int) -> int:
    """Count the whole patches in a window, and return at least 1.

    A window that does not hold a whole number of patches is refused later, by ``InputNeeds``.
    """
    return max(1, n_samples // patch_samples)


def require_samples(shape: WindowShape, min_samples: int) -> None:
    """Raise an ``InputError`` if the windows have fewer than ``min_samples`` samples."""
    if shape.samples < min_samples:
        raise InputError(
            f"The encoder takes windows of {min_samples} samples or more, and these have "
            f"{shape.samples}. Shard with window={min_samples / shape.sfreq:.3g} or longer."
        )


class Crop:
    """Keep the middle of each window, for models that classify an event at the window's centre.

    Parameters
    ----------
    seconds : float or None
        The length to keep. If it is None, or not shorter than the window, nothing is cut.
    shape : WindowShape
        The windows that the encoder is built for.
    multiple : int
        The length to keep is rounded to a multiple of this many samples, such as one patch.

    Attributes
    ----------
    samples : int
        The number of samples that are kept.
    needs : InputNeeds
        The windows that an encoder with this crop accepts.
    notes : list of str
        A note for the results if a part of each window is cut off, and otherwise empty.
    """

    def __init__(self, seconds: float | None, shape: WindowShape, multiple: int = 1) -> None:
        self.samples = shape.samples
        if seconds:
            crop_samples = max(1, round(seconds * shape.sfreq / multiple)) * multiple
            self.samples = min(crop_samples, shape.samples)

        self.notes: list[str] = []
        if self.samples < shape.samples:
            # The crop is a number of samples, so it has the right duration at one sfreq only.
            self.needs = InputNeeds(samples=shape.samples, sfreq=shape.sfreq)
            self.notes.append(
                f"The encoder sees only the middle {self.samples / shape.sfreq:.3g} s of each "
                f"window of {shape.samples / shape.sfreq:.3g} s. Set model.crop=null to use the "
                "whole window."
            )
        else:
            self.needs = InputNeeds(samples=count_patches(shape.samples, multiple) * multiple)

    def __call__(self, signals: Tensor) -> Tensor:
        """Cut signals of shape (..., n_times) to (..., samples)."""
        start = (signals.shape[-1] - self.samples) // 2
        return signals.narrow(-1, start, self.samples)
