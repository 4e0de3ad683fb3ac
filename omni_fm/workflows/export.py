"""``omni-fm export``: write a model for ONNX Runtime or for the library transformers."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from omni_fm.exporting.input_shape import (
    choose_preprocessing,
    example_windows,
    require_window_only_input,
)
from omni_fm.exporting.onnx_file import write_onnx_file
from omni_fm.exporting.verification import verify_export
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import Options, validate
from omni_fm.extension.recordings import Modality
from omni_fm.inference.context import notes_without_context
from omni_fm.inference.model import config_of, load_model
from omni_fm.models.card import users_words
from omni_fm.models.config import CARD
from omni_fm.models.resolve import resolve_model_folder
from omni_fm.storage import StrPath, atomic

# The kinds of user-chosen names that each format holds. They are listed for the user, who alone
# can tell whether one of them identifies a person.
_EXPORTED_NAMES = {
    "onnx": ("classes", "channels", "weights"),
    "transformers": ("datasets", "weights", "classes", "channels", "options"),
}


class _Arguments(Options):
    format: Literal["onnx", "transformers"] = Field(description="The format to write.")
    modality: Modality | None = Field(description="The modality whose sampling rate is used.")
    window: float | None = Field(gt=0, description="The length of an ONNX window, in seconds.")
    channels: int | None = Field(
        ge=1, le=9999, description="The number of channels in an ONNX window."
    )


def export(
    model: StrPath,
    out: StrPath,
    *,
    format: str,
    modality: Modality | None = None,
    window: float | None = None,
    channels: int | None = None,
) -> dict[str, Any]:
    """Write a model as an ONNX file, or as a folder that ``transformers.AutoModel`` loads.

    The export is run on simulated windows, and is kept only if its outputs match the model's. An
    exported model neither filters nor resamples its input.

    Parameters
    ----------
    model : path-like
        A model folder, the run that holds one, or ``"OWNER/NAME"`` on the Hugging Face Hub.
    out : path-like
        A new file for ONNX, or a new or empty folder for transformers.
    format : {"onnx", "transformers"}
        The format to write. ONNX needs the extra ``omni-fm[onnx]``.
    modality : {"scalp", "ieeg"}, optional
        Export for the sampling rate at which the model was trained on this modality. By default,
        the lowest of the model's sampling rates is used.
    window : float, optional
        For ONNX only: the fixed length of a window in seconds. By default, the length that the
        model was trained with.
    channels : int, optional
        For ONNX only: the fixed number of channels in a window. By default, the number that the
        model was trained with.

    Returns
    -------
    dict
        - ``format``: the format that was written.
        - ``sfreq``, ``shape``: the sampling rate in Hz, and the shape of one window, which is
          ``[n_times]`` or ``[n_channels, n_times]``.
        - ``difference``: the largest absolute difference from the model's outputs.
        - ``names``: the words from your data that the export holds, such as the names of classes
          and channels. Check that none of them identifies a person.
        - ``notes``: remarks for the user.

    Examples
    --------
    ::

        omni_fm.export("finetuned/model", "model.onnx", format="onnx")
    """
    values = {"format": format, "modality": modality, "window": window, "channels": channels}
    arguments = validate(_Arguments, values, "export")
    out = Path(out).expanduser()
    is_onnx = arguments.format == "onnx"
    if not is_onnx and (arguments.window or arguments.channels):
        raise InputError("Only an ONNX file has a fixed shape. Leave out --window and --channels.")
    is_usable_empty_folder = not is_onnx and out.is_dir() and not any(out.iterdir())
    if out.exists() and not is_usable_empty_folder:
        raise InputError(f"{out} already exists. Remove it, or choose another --out.")

    folder = resolve_model_folder(model)
    loaded_model = load_model(folder, "cpu")
    require_window_only_input(loaded_model, str(model))
    config = config_of(loaded_model)
    preprocessing, notes = choose_preprocessing(config, arguments.modality)
    sfreq = preprocessing.sfreq
    windows = example_windows(loaded_model, preprocessing, arguments.window, arguments.channels)
    # `temporary` becomes `out` only if this block ends without an error. Each writer returns a
    # function that runs what it wrote.
    with atomic(out) as temporary:
        if is_onnx:
            run_export = write_onnx_file(temporary, loaded_model, preprocessing, windows)
        else:
            # Importing transformers takes seconds.
            from omni_fm.exporting.transformers_folder import write_transformers_folder

            run_export = write_transformers_folder(temporary, loaded_model, folder / CARD, sfreq)
        difference = verify_export(run_export, loaded_model, windows, sfreq)

    exported_kinds = _EXPORTED_NAMES[arguments.format]
    names = {kind: words for kind, words in users_words(config).items() if kind in exported_kinds}
    return {
        "format": arguments.format,
        "sfreq": sfreq,
        "shape": list(windows.shape[1:]),
        "difference": difference,
        "names": names,
        "notes": notes + config.cautions() + notes_without_context(loaded_model.network),
    }
