"""``omni-fm import``: turn published weights into a model folder.

A *model folder* is omni-fm's own format for a model: its weights, and a config that says how to
build the network and prepare its input. An encoder's plugin may have an *importer*, which converts
that encoder's published checkpoint.
"""

from pathlib import Path
from typing import Any

from omni_fm.exporting.published_weights import (
    imported_config,
    imported_network,
    require_no_other_model,
)
from omni_fm.extension import registry
from omni_fm.extension.options import validate
from omni_fm.extension.weights import Imported, read_weights
from omni_fm.models.config import WEIGHTS
from omni_fm.models.folder import save_model
from omni_fm.models.network import encoder_of
from omni_fm.recipes import layers
from omni_fm.storage import StrPath, lock_output_folder
from omni_fm.tables.text import require_content


def import_model(
    encoder: str, checkpoint: StrPath, out: StrPath, *, overrides: layers.Overrides = ()
) -> dict[str, Any]:
    """Write a model folder from the published weights of an encoder.

    Parameters
    ----------
    encoder : str
        The name of an encoder whose plugin can import weights, such as ``"epint"``.
    checkpoint : path-like
        A state dict, saved by torch or as safetensors. No code in it is run.
    out : path-like
        The model folder to write. An earlier import of the same weights is replaced, but no other
        model is.
    overrides : mapping or sequence of str
        Options of the encoder's importer. They give information that the checkpoint lacks, such as
        the names of its classes.

    Returns
    -------
    dict
        - ``encoder``: the encoder's name and options.
        - ``parameters``: the number of the encoder's parameters.
        - ``classes``: the names of the classes. Empty if the checkpoint has no head.
        - ``history``: a sentence about each stage of the model's training.
        - ``notes``: remarks for the user.

    Examples
    --------
    ::

        omni_fm.import_model("epint", "representations.bin", "epint-model")
        model = omni_fm.load_model("epint-model")
    """
    checkpoint = Path(checkpoint).expanduser()
    out = Path(out).expanduser()
    importer, convert = registry.find_importer(encoder)
    options = validate(importer.options, layers.nest_overrides(overrides), "the overrides")
    require_content(checkpoint)

    imported: Imported = convert(options, read_weights(checkpoint), str(checkpoint))
    config = imported_config(encoder, imported, checkpoint)
    network = imported_network(config, imported, checkpoint)
    notes = [*imported.notes, *config.cautions()]
    with lock_output_folder(out, [WEIGHTS], "model folder"):
        require_no_other_model(out, network)
        save_model(out, config, network, {"notes": notes})
    return {
        "encoder": config.encoder.model_dump(),
        "parameters": sum(parameter.numel() for parameter in encoder_of(network).parameters()),
        "classes": config.classes,
        "history": [stage.describe() for stage in config.history],
        "notes": notes,
    }
