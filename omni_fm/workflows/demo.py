"""``omni-fm demo``: run every step, from recordings to test scores, on a simulated cohort.

- The *cohort* is a group of simulated subjects.
- To *shard* their recordings is to cut them into windows and store those in a folder, the *shard
  set*.
- A *recipe* holds the settings of a run.
- An *adapter* is a way to fine-tune, such as a linear probe, and a *baseline* is a classical method
  that is scored for comparison.
"""

import logging
from pathlib import Path
from typing import Any

from pydantic import Field

from omni_fm.extension.options import Options, validate
from omni_fm.recipes import layers
from omni_fm.simulation.cohort import simulate
from omni_fm.storage import StrPath, lock_output_folder, write_json
from omni_fm.workflows.finetune import finetune
from omni_fm.workflows.pretrain import pretrain
from omni_fm.workflows.shard import shard

log = logging.getLogger(__name__)

# This file marks a folder as the demo's, so that the demo may run there again.
_MARKER_FILE = "demo.json"


class _DemoRecipe(Options):
    cohort: dict[str, Any] = Field(description="The keyword arguments of omni_fm.simulate.")
    pretrain: str = Field(description="The name of the pretraining recipe.")
    finetune: str = Field(description="The name of the fine-tuning recipe.")
    adapters: list[str] = Field(
        description="The adapters to fine-tune with. The first also runs on an untrained encoder."
    )


def demo(out: StrPath = "runs/demo") -> dict[str, Any]:
    """Simulate a cohort, shard it, pretrain a small encoder and fine-tune it in several ways.

    An untrained encoder is fine-tuned too, to show what pretraining adds. All scores are on
    simulated data.

    Parameters
    ----------
    out : path-like
        The folder for the cohort, the shard set and the runs. Repeating the call resumes there.

    Returns
    -------
    dict
        - ``scores``: the test metrics of each baseline and each fine-tuning, by name.
        - ``reports``: the path of each run's ``report.html``, by name.
        - ``classes``, ``split``, ``notes``: as in the results of the last fine-tuning.
    """
    out = Path(out).expanduser()
    recipe = validate(_DemoRecipe, layers.load("recipes/demo", "demo"), "the demo")
    with lock_output_folder(out, [_MARKER_FILE], "demo's folder"):
        write_json(out / _MARKER_FILE, recipe.model_dump())
        log.info("Simulating a cohort.")
        shards = out / "shards"
        shard(simulate(out / "cohort", **recipe.cohort), shards)
        log.info("Pretraining.")
        pretrain(recipe.pretrain, shards, out / "pretrained")
        # A pretraining of 0 steps saves the same encoder with its random initial weights.
        pretrain(recipe.pretrain, shards, out / "untrained", overrides={"train.steps": 0})

        scores: dict[str, Any] = {}
        reports = {"pretraining": str(out / "pretrained" / "report.html")}
        runs = [("untrained", recipe.adapters[0])]
        runs += [("pretrained", adapter) for adapter in recipe.adapters]
        for encoder, adapter in runs:
            log.info("Fine-tuning the %s encoder with %s.", encoder, adapter)
            run_folder = out / f"{encoder}-{adapter}"
            results = finetune(
                recipe.finetune,
                shards,
                run_folder,
                model=out / encoder,
                overrides={"adapter.name": adapter},
            )
            for baseline, metrics in results["baselines"].items():
                # For macro-F1 and accuracy, the best constant prediction is the majority class.
                scores["majority class" if baseline == "constant" else baseline] = metrics
            run_name = f"{encoder}, {adapter}"
            scores[run_name] = results["metrics"]
            reports[run_name] = str(run_folder / "report.html")
    return {
        "scores": scores,
        "reports": reports,
        "classes": results["classes"],
        "split": results["split"],
        "notes": results["notes"],
    }
