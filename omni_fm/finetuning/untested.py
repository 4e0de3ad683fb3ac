"""Finish a fine-tuning that has no test set, because everyone is used to fit the final model.

That is ``data.split=no-test``. The results have the validation scores, which chose the model's
settings and so flatter it. A *left-out* corpus is a seizure-free one that no fitting has used.
"""

import json
from pathlib import Path
from typing import Any

from omni_fm.evaluation.alarm_results import describe_decodings
from omni_fm.finetuning.fold_fitting import FIT, FoldFitter
from omni_fm.finetuning.left_out import count_left_out, left_out_results
from omni_fm.inference.model import config_of, load_model
from omni_fm.models.folder import write_card

_NOTE = (
    "This model has no test score, because every subject was used to fit it. To estimate how it "
    "does on new subjects, run the same recipe with data.split=k-fold."
)


def untested_results(fitter: FoldFitter, run_notes: list[str]) -> dict[str, Any]:
    """Describe the saved model for ``results.json``, and write its card."""
    ranks, model_folder = fitter.model_windows.ranks, Path(fitter.out, "model")
    model = load_model(model_folder, ranks.device)
    config = config_of(model)
    left_out = count_left_out(
        fitter.fold, model, model_folder, fitter.baseline_windows, fitter.embeddings
    )
    summary = json.loads((fitter.out / FIT).read_bytes())
    results = {
        **summary,
        "classes": config.classes,
        "threshold": config.threshold,
        "decodings": describe_decodings(config),
        "left_out": left_out_results(left_out),
        "split": fitter.fold.describe(fitter.labelled_rows),
        "notes": [_NOTE, *run_notes, *summary["notes"]],
    }
    if ranks.is_first:
        write_card(model_folder, config, model.network, results)
    return results
