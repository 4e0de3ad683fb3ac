"""Writes the stored formats as this omni-fm has them, from simulated data.

    python tests/released/make.py tests/released/format-N

Run it once for each new format version. A folder that it has written is never changed.
"""

import contextlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import omni_fm

SMALL = {"model.width": 8, "model.layers": 1, "model.heads": 2, "model.feedforward": 8}
TRAIN = {"train.steps": 8, "train.batch_size": 8, "train.warmup_steps": 2, "train.lr": 0.01}
TRAIN |= {"train.precision": "fp32", "train.log_every": 1, "train.checkpoint_every": 4}
PRETRAININGS = {
    "epint": SMALL | TRAIN | {"model.patch": 16, "objective.codebook_size": 8},
    "omni": SMALL | TRAIN,
}
TASK = {"task": {"name": "event", "labels": "sleep"}, "baselines": ["line-length", "features-lgbm"]}


def main(out):
    out.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        omni_fm.simulate("cohort", scalp=6, ieeg=0, channels=2, scalp_seconds=60)
        omni_fm.shard("cohort", "shards", overrides={"sfreq": 64, "window": 1, "stride": 2})
        shards = omni_fm.open_shards("shards")
        windows = shards.read(slice(None))
        arrays, facts = {"windows": windows[::20], "sums": windows.sum(axis=1, dtype=float)}, {}
        for name, overrides in PRETRAININGS.items():
            omni_fm.pretrain(f"{name}-tiny", "shards", name, overrides=overrides)
            arrays[name] = omni_fm.load_model(name).embed(arrays["windows"], 64)
            shutil.copytree(f"{name}/model", out / f"{name}-model")
            # What a run leaves if it is killed after its first checkpoint.
            for file in (
                "recipe.yaml",
                min(Path(name).glob("checkpoints/step-*")).relative_to(name),
            ):
                (out / f"{name}-run" / file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(Path(name, file), out / f"{name}-run" / file)
        results = omni_fm.finetune("custom", "shards", "tuned", model="omni", overrides=TASK)
        arrays["tuned"] = omni_fm.load_model("tuned").predict_proba(arrays["windows"], 64)
        facts["auc"] = {"model": results["metrics"]["auc"]} | {
            name: scores["auc"] for name, scores in results["baselines"].items()
        }
        facts["tables"] = {
            name: json.loads(
                getattr(shards, name)[:: 20 if name == "index" else 1].to_json(orient="split")
            )
            for name in ("index", "subjects", "recordings", "channels", "events")
        }
        shutil.copytree("tuned/model", out / "tuned-model")
        shutil.copytree("shards", out / "shards", ignore=shutil.ignore_patterns("parts", ".*"))
    np.savez_compressed(out / "expected.npz", **arrays)
    (out / "expected.json").write_text(json.dumps(facts) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
