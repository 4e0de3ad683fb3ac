import json
import os
import shutil

import pandas as pd
import pytest
import yaml
from scipy import stats

import omni_fm
from builders import SMALL_MODEL, SMALL_TRAIN
from omni_fm import InputError
from omni_fm.benchmarking.cell_runner import load_cell_recipes
from omni_fm.benchmarking.cells import cells_of
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import BenchmarkRecipe
from omni_fm_adapters.svm import Svm


def written(path, **recipe):
    path.write_text(yaml.safe_dump(recipe, sort_keys=False))
    return path


def test_cells_resume_one_by_one_and_the_tables_follow_from_them(
    tmp_path, shards, pretrained, monkeypatch
):
    recipe = written(
        tmp_path / "b.yaml",
        models={"=1+1|<script>": str(pretrained)},
        tasks=["simulated-state"],
        adapters=["linear-probe", "svm"],
        set={"data.label_fraction": 0.5, "data.modality": "scalp"},
        sweep={"adapter.landmarks": [32]},
    )
    shards = shutil.copytree(shards, tmp_path / "S")
    arguments, fit = (recipe, shards, tmp_path / "B"), Svm.fit
    monkeypatch.setattr("omni_fm.report.run.write_report", lambda *_: None)
    monkeypatch.setattr(Svm, "fit", lambda self, c, f: fit(self, c, f) if f.seed else 1 / 0)
    first = omni_fm.benchmark(*arguments, isolate=False)
    assert list(first["failed"].values()) == ["ZeroDivisionError('division by zero')"]
    assert [row["seeds"] for row in first["tasks"][0]["rows"]] == [3, 2, 3, 3]
    times = {
        path: path.stat().st_mtime_ns for path in (tmp_path / "B").glob("cells/*/results.json")
    }

    monkeypatch.setattr(Svm, "fit", fit)
    results = omni_fm.benchmark(*arguments, isolate=False)
    assert (results["failed"], len(times)) == ({}, 5)
    assert times == {path: path.stat().st_mtime_ns for path in times}

    cells = pd.read_csv(tmp_path / "B" / "cells.csv")
    cell_results = [
        json.loads((tmp_path / "B" / f / "results.json").read_text()) for f in cells["folder"]
    ]
    by_adapter = cells.assign(f1=[r["metrics"]["macro_f1"] for r in cell_results]).groupby(
        "adapter"
    )["f1"]
    scores = pd.read_csv(tmp_path / "B" / "results.csv").query("metric == 'macro_f1'")
    assert scores["model"].tolist() == ["'=1+1|<script>"] * 2 + ["constant", "features-lgbm"]
    assert scores["setting"].fillna("").tolist()[:2] == ["", "adapter.landmarks=32"]
    assert scores[["mean", "sd"]][:2].to_numpy() == pytest.approx(
        by_adapter.agg(["mean", "std"]).to_numpy()
    )
    test = results["tasks"][0]["tests"][-1]
    expected = stats.ttest_rel(
        *(by_adapter.get_group(name).to_numpy() for name in ("svm", "linear-probe"))
    )
    assert test["p_seeds"] == pytest.approx(expected.pvalue)
    assert test["low"] <= test["difference"] <= test["high"]

    page, text = ((tmp_path / "B" / name).read_text() for name in ("report.html", "results.md"))
    mean_and_sd = "{:.3f} ± {:.3f}".format(*scores[["mean", "sd"]].iloc[0])
    assert all(mean_and_sd in each and "simulated" in each for each in (page, text))
    assert ("<script" in page, r"=1+1\|\<script\>" in text) == (False, True)
    with pytest.raises(InputError, match=r"seeds was \[0, 1, 2\] and is now \[0\]"):
        omni_fm.benchmark(*arguments, overrides=["seeds=0"])
    pd.read_parquet(shards / "events.parquet").eval("onset = onset + 20").to_parquet(
        shards / "events.parquet"
    )
    with pytest.raises(InputError, match="the labels changed"):
        omni_fm.benchmark(*arguments)
    assert (tmp_path / "B" / "results.md").read_text() == text


def test_its_pretraining_leaves_out_whom_its_cells_test_on(tmp_path, shards):
    recipe = written(
        tmp_path / "b.yaml",
        models={"tiny": {"pretrain": {"recipe": "epint-tiny", "set": SMALL_MODEL | SMALL_TRAIN}}},
        tasks={"state": {"recipe": "simulated-state", "set": {"data.split": "hold-out"}}},
        seeds=[0],
        set={"baselines": [], "pretrain.data.split": "all"},
    )
    swept = ["sweep.pretrain.objective.mask_ratio=0.2,0.5"]
    results = omni_fm.benchmark(recipe, shards, tmp_path / "B", overrides=swept, isolate=False)
    assert (results["failed"], len(results["cells"])) == ({}, 2)
    runs = [omni_fm.inspect(folder) for folder in sorted((tmp_path / "B").glob("pretrained/*"))]
    assert [run["recipe"]["objective"]["mask_ratio"] for run in runs] == [0.2, 0.5]
    cell = omni_fm.inspect(tmp_path / "B" / results["cells"][0]["folder"])["results"]
    assert (
        runs[0]["results"]["split"]["parts"]["test"]["subjects"]
        == cell["split"]["parts"]["test"]["subjects"]
    )


@pytest.mark.slow
def test_a_crash_fails_only_its_cell(tmp_path, shards, pretrained, cli, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        "order = sys.orig_argv[-1] + '/order.json'\n"
        "if os.path.exists(order) and 'doomed' in open(order).read():\n"
        "    os.kill(os.getpid(), 9)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    models = f"models={shutil.copytree(pretrained, tmp_path / 'doomed')},{pretrained}"
    status, out, errors = cli(
        "benchmark",
        "custom",
        "--shards",
        shards,
        "--out",
        tmp_path / "B",
        models,
        "tasks=simulated-state",
        "seeds=0",
    )
    assert (status, "1 cell(s) failed" in errors, "SIGKILL" in errors) == (3, True, True)
    assert f"{pretrained}, linear-probe" in out
    assert "SIGKILL" in cli("inspect", tmp_path / "B")[1]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sweep.train.lrr=1,2", "Did you mean train.lr"),
        ("sweep.adapter.rnk=1,2", "unknown key 'adapter.rnk'"),
        ("sweep.seed=1,2", "List `seeds`"),
        ("sweep.pretrain.train.steps=1", "no model that it pretrains"),
        ("metric=aucc", "Did you mean auc"),
        ("adapters=svn", "Did you mean svm"),
        ("models=nowhere", "nowhere is not there"),
        ("tasks=[]", "makes 0 cells"),
        (
            f"sweep={{train.lr: {list(range(200))}, train.clip: {list(range(200))}}}",
            "120,000 cells",
        ),
    ],
)
def test_a_wrong_recipe_is_refused_before_any_cell(tmp_path, shards, pretrained, override, message):
    overrides = [f"models={pretrained}", "tasks=simulated-state", override]
    with pytest.raises(InputError, match=message):
        omni_fm.benchmark("custom", shards, tmp_path / "B", overrides=overrides)
    assert not (tmp_path / "B").exists()


@pytest.mark.parametrize(
    "name", sorted(set(layers.shipped_names("recipes/benchmark")) - {"custom"})
)
def test_every_cell_of_a_shipped_benchmark_has_valid_recipes(name):
    recipe = BenchmarkRecipe(**layers.load("recipes/benchmark", name, {"seeds": [0]}))
    cells = cells_of(recipe, name)
    assert {cell.model for cell in cells} == set(recipe.models)
    assert {cell.task for cell in cells} == set(recipe.tasks)
    for cell in cells:
        assert load_cell_recipes(cell).finetuning.adapter.name == cell.adapter


def test_a_model_that_names_its_tasks_is_fitted_to_those_alone():
    values = layers.load("recipes/benchmark", "omni-ieeg-table-5", {"seeds": [0]})
    cells = cells_of(BenchmarkRecipe(**values), "here")
    assert [cell.model for cell in cells if cell.task == "rates"] == ["pyhfo-resnet"]
    assert len(cells) == 4
    values["models"]["clap"]["tasks"] = "chanels"
    with pytest.raises(omni_fm.InputError, match="Did you mean channels"):
        cells_of(BenchmarkRecipe(**values), "here")


def test_it_resumes_with_another_interval_of_logging_but_not_another_rate(
    tmp_path, shards, pretrained
):
    values = {
        "models": str(pretrained),
        "tasks": "simulated-state",
        "seeds": 0,
        "set.baselines": [],
    }

    def run(**more):
        return omni_fm.benchmark("custom", shards, tmp_path, overrides=values | more, isolate=False)

    assert run()["tasks"] == run(**{"set.train.log_every": 3})["tasks"]
    for key, message in {
        "set.train.lr": "holds another run",
        "set.pretrain": "should hold keys",
    }.items():
        with pytest.raises(InputError, match=message):
            run(**{key: 0.5})
