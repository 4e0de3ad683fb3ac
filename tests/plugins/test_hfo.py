"""The VAE, SS2LD's clusters and head, and the task that judges them."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file, save_file
from sklearn.linear_model import LogisticRegression
from torchvision.models import vgg

import omni_fm
from builders import logged, pairs, write_edf
from omni_fm import InputError
from omni_fm.extension import Batch, WindowShape, registry
from omni_fm.extension.options import Choice
from omni_fm.signals import open_signal
from omni_fm_hfo.clusters import cluster_events
from omni_fm_tasks import OutcomeOptions
from omni_fm_tasks.outcome import Outcome

BRIEF = {"model.width": 4, "train.steps": 12, "train.batch_size": 9, "train.warmup_steps": 2}
BRIEF |= {"train.precision": "fp32", "train.log_every": 1, "train.validation_windows": 16}
BRIEF |= {"train.checkpoint_every": 6}
QUICK_HEAD = {"adapter.surrogates": 1, "adapter.steps": 300, "adapter.lr": 0.003}


def vae(**options):
    torch.manual_seed(0)
    shape = WindowShape(1, 2000, 1000.0)
    encoder = registry.build("encoder", Choice(name="hfo-vae", preset="tiny"), shape)
    return registry.build("objective", Choice(name="vae", **options), encoder)


def test_the_loss_weighs_torchs_kl_by_beta_which_stays_within_0_and_1():
    objective = vae(loss="pixels", beta=0.25, beta_lr=0.01)
    batch = Batch(torch.randn(3, 1, 2000), torch.full([3], 1000.0), torch.arange(3))
    loss = objective(batch)
    mean, log_variance = objective.encoder.posterior(objective.encoder.image(batch.signals))
    normal = torch.distributions.Normal
    kl = torch.distributions.kl_divergence(normal(mean, (log_variance / 2).exp()), normal(0, 1))
    expected = 0.75 * loss.scalars["reconstruction"] + 0.25 * kl.sum(dim=1).mean()
    torch.testing.assert_close(loss.value, expected)
    for excess, beta in ((10, 0.35), (1000, 1), (-1000, 0)):
        objective.adjust(
            {"kl": torch.tensor(excess + 2000.0), "reconstruction": torch.tensor(2000)}
        )
        assert objective.beta.item() == pytest.approx(beta)


@pytest.fixture(scope="module")
def vgg16(tmp_path_factory):
    torch.manual_seed(1)
    features = vgg.make_layers(vgg.cfgs["D"])
    path = tmp_path_factory.mktemp("vgg") / "vgg.safetensors"
    for layer in features:
        if isinstance(layer, torch.nn.Conv2d):
            torch.nn.init.kaiming_normal_(layer.weight)
    save_file({f"features.{key}": value for key, value in features.state_dict().items()}, path)
    return features, path


def test_the_perceptual_loss_is_that_of_torchvisions_vgg16(vgg16):
    features, path = vgg16
    objective, images = vae(weights=str(path)), torch.rand(2, 3, 1, 64, 64)
    objective.load_pretrained()
    mean, sd = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    first, second = (images - mean) / sd
    expected = sum(
        (features[:end](first) - features[:end](second)).square().mean(dim=(1, 2, 3))
        for end in (4, 9, 16, 23)
    )
    torch.testing.assert_close(objective.distance(*images), expected)


@pytest.fixture(scope="module")
def hfos(tmp_path_factory):
    root = tmp_path_factory.mktemp("hfos")
    omni_fm.simulate(root / "cohort", seed=3, scalp=0, ieeg=12, ieeg_seconds=150, interictal=True)
    omni_fm.detect("mni", root / "cohort", root / "hfo.tsv")
    omni_fm.shard(
        root / "cohort", root / "S", spec="hfo", overrides={"tables.events": root / "hfo.tsv"}
    )
    return root


@pytest.mark.parametrize("weights", ["timm/vgg16.tv_in1k", "null", "missing.bin"])
def test_without_vgg16_it_stops_and_names_the_pixel_loss(weights, hfos, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "cache"))
    command = ["pretrain", "hfo-vae-base", "--shards", hfos / "S", "--out", tmp_path / "P"]
    status, _, errors = cli(*command, f"objective.weights={weights}")
    assert (status, "objective.loss=pixels" in errors) == (2, True)
    assert not (tmp_path / "P").exists()


@pytest.mark.usefixtures("no_run_pages")
def test_vgg16_stays_as_it_was_and_the_model_opens_without_its_file(vgg16, hfos, tmp_path):
    copy = shutil.copy(vgg16[1], tmp_path / "vgg.safetensors")
    overrides = BRIEF | {"train.steps": 2, "train.batch_size": 2, "train.validation_windows": 2}
    overrides |= {"model.preset": "tiny", "objective.weights": copy, "objective.beta": 0.5}
    omni_fm.pretrain("hfo-vae-base", hfos / "S", tmp_path / "P", overrides=overrides)
    copy.unlink()
    kept = omni_fm.load_model(tmp_path / "P").network.distance.features
    torch.testing.assert_close(kept.state_dict(), vgg16[0][:23].state_dict(), atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.usefixtures("no_run_pages", "forked_ranks")
def test_beta_follows_the_global_batch_on_any_ranks_and_through_a_resume(hfos, tmp_path, cli):
    overrides = BRIEF | {"data.per_subject": 5}
    omni_fm.pretrain("hfo-vae-tiny", hfos / "S", tmp_path / "one", overrides=overrides)
    beta, kl, error = (
        logged(tmp_path / "one", key=key) for key in ("beta", "kl", "reconstruction")
    )
    assert beta[1] == 1 > beta[12] + 0.1
    for step in range(1, 12):
        expected = np.clip(beta[step] + 1e-3 * (kl[step] - error[step]), 0, 1)
        assert beta[step + 1] == pytest.approx(expected, abs=1e-5)

    for name, more in {"ddp": [], "zero": ["train.zero_stage=3", "train.accumulation=2"]}.items():
        out = shutil.copytree(tmp_path / "one", tmp_path / name)
        (out / "results.json").unlink()
        max((out / "checkpoints").glob("step-*")).unlink()
        command = ["pretrain", "hfo-vae-tiny", "--shards", hfos / "S", "--out", out, "--nproc", 2]
        status, _, errors = cli(*command, *pairs(overrides), *more)
        assert (status, "Resuming after step 6" in errors) == (0, True), errors
        for key in ("beta", "loss"):
            assert logged(out, key=key) == pytest.approx(
                logged(tmp_path / "one", key=key), rel=1e-3
            )


@pytest.mark.slow
def test_on_real_events_the_latents_stay_in_use_and_the_images_are_rebuilt(data, tmp_path):
    table, shards = tmp_path / "hfo.tsv", tmp_path / "S"
    omni_fm.detect("ste,hilbert", data / "hfo", table)
    omni_fm.shard(data / "hfo", shards, spec="hfo", overrides={"tables.events": table})
    omni_fm.pretrain(
        "hfo-vae-tiny",
        shards,
        tmp_path / "P",
        overrides={"train.steps": 300, "train.batch_size": 16},
    )
    network, shards = omni_fm.load_model(tmp_path / "P").network, omni_fm.open_shards(shards)
    with torch.no_grad():
        images = network.encoder.image(torch.tensor(shards.read(range(len(shards.index))))[:, None])
        latents = network.encoder.posterior(images)[0]
        error = (network.decoder(latents) - images).square().mean()
    assert (latents.var(dim=0) > 0.1).sum() >= 3
    assert error < 0.6 * images.var(dim=0).mean()


def blobs(centres, errors, shares):
    """A hundred events around each centre, of which a stated share are resected."""
    random = np.random.default_rng(0)
    latents = np.repeat(centres, 100, axis=0) + random.normal(0, 0.1, (100 * len(centres), 2))
    resected = np.concatenate([np.arange(100) < 100 * share for share in shares]).astype(float)
    return latents, np.repeat(errors, 100), resected


def kinds(arrays, rescue):
    clustering = cluster_events(*arrays, rescue, 0)
    kinds_by_blob = clustering.kinds[clustering.event_clusters].reshape(-1, 100)
    return [int(np.bincount(blob).argmax()) for blob in kinds_by_blob], clustering.rescued


def test_noise_goes_by_its_loss_and_pathology_by_resection():
    centres = [[9, 0], [9, 3], [0, 0], [0, 3]]
    as_in_the_paper = blobs(centres, [5, 5, 1, 1], [0.3, 0.3, 0.9, 0.2])
    assert kinds(as_in_the_paper, False) == kinds(as_in_the_paper, True) == ([0, 0, 2, 1], False)
    hidden_in_the_noise = blobs(centres, [5, 5, 1, 1], [0.9, 0.3, 0.3, 0.2])
    assert kinds(hidden_in_the_noise, False) == ([0, 0, 2, 1], False)
    assert kinds(hidden_in_the_noise, True) == ([2, 0, 1, 1], True)
    split_in_two = blobs(centres, [5, 5, 1, 1], [0.3, 0.3, 0.9, 0.85])
    assert kinds(split_in_two, True) == ([0, 0, 2, 2], True)
    with pytest.raises(InputError, match="pretrain for longer"):
        cluster_events(np.zeros((400, 2)), *split_in_two[1:], True, 0)


@pytest.fixture(scope="module")
def fitted(hfos):
    omni_fm.pretrain(
        "hfo-vae-tiny",
        hfos / "S",
        hfos / "P",
        overrides={"train.steps": 400, "train.precision": "fp32"},
    )
    return omni_fm.finetune("ss2ld", hfos / "S", hfos / "F", model=hfos / "P", overrides=QUICK_HEAD)


@pytest.mark.slow
def test_ss2ld_finds_the_planted_pathological_hfos_of_unseen_subjects(fitted, hfos):
    events = omni_fm.open_shards(hfos / "S").events
    windows = pd.read_parquet(hfos / "F/windows.parquet")
    planted = events[
        (events["label"] == "spike-hfo") & events["recording"].isin(windows["recording"])
    ]
    predicted = windows[windows["p_pathological"] > 0.5]
    both = predicted.merge(planted.reset_index(), on=["recording", "channel"])
    both = both[abs(both["onset_x"] + 1 - both["onset_y"] - both["duration"] / 2) < 0.03]
    precision = both["row"].nunique() / len(predicted)
    recall = both["index"].nunique() / len(planted)
    assert 2 * precision * recall / (precision + recall) >= 0.8
    assert fitted["metrics"]["event_specificity"] > 0.8
    assert fitted["baselines"]["every-event"]["event_specificity"] == 0
    assert "Clusters of the training events" in (hfos / "F/report.html").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("no_run_pages")
def test_no_label_of_the_task_reaches_ss2lds_weights(fitted, hfos, tmp_path):
    overrides = QUICK_HEAD | {"baselines": [], "adapter.surrogates": 0}
    weights = []
    for name in ("unshuffled", "shuffled"):
        run_overrides = overrides | {"data.shuffle_labels": name == "shuffled"}
        omni_fm.finetune(
            "ss2ld", hfos / "S", tmp_path / name, model=hfos / "P", overrides=run_overrides
        )
        weights.append(load_file(tmp_path / name / "model/model.safetensors"))
    torch.testing.assert_close(*weights)
    augmented = load_file(hfos / "F/model/model.safetensors")
    assert not torch.equal(augmented["hidden.weight"], weights[0]["hidden.weight"])


@pytest.mark.slow
def test_evaluate_predict_and_explain_take_the_model(fitted, hfos, tmp_path):
    again = omni_fm.evaluate(hfos / "F", hfos / "S", tmp_path / "E")
    assert again["metrics"] == pytest.approx(fitted["metrics"])
    path = next((hfos / "cohort/sub-ieeg03").rglob("*.edf"))
    overrides = {"tables.events": hfos / "hfo.tsv"}
    ranked = omni_fm.predict(hfos / "F", path, tmp_path / "N", overrides=overrides)["channels"]
    facts = pd.read_csv(next(path.parent.glob("*channels.tsv")), sep="\t")
    assert {row["channel"] for row in ranked[:2]} == set(facts["name"][facts["soz"] == 1])
    omni_fm.explain(
        hfos / "F",
        hfos / "S",
        tmp_path / "X",
        overrides={"windows": 60, "attributed": 0, "examples": 0},
    )
    page = (tmp_path / "X/report.html").read_text()
    assert all(title in page for title in ("Latent traversals", "Knock-outs", "The cluster map"))


@pytest.mark.slow
def test_each_fold_pretrains_without_its_own_test_subjects(hfos, tmp_path, cli):
    command = ["finetune", "ss2ld-folds", "--shards", hfos / "S", "--out", tmp_path / "F"]
    overrides = {f"pretraining.set.{key}": value for key, value in BRIEF.items()}
    overrides |= {
        "pretraining.recipe": "hfo-vae-tiny",
        "data.folds": 2,
        "adapter.distil": False,
        "baselines": "every-event",
    }
    status, _, errors = cli(*command, *pairs(overrides))
    assert status == 0, errors
    results = json.loads((tmp_path / "F/results.json").read_text())
    for number, fold in enumerate(results["folds"], 1):
        pretraining = json.loads(
            (tmp_path / f"F/fold-{number}/pretrained/results.json").read_text()
        )
        seen = {
            name for part in pretraining["split"]["parts"].values() for name in part["subjects"]
        }
        tested = set(fold["split"]["parts"]["test"]["subjects"])
        assert (len(seen | tested), seen & tested) == (12, set())
    status, _, errors = cli(*command, *pairs(overrides), "--from", tmp_path / "F/fold-1/pretrained")
    assert (status, "pretrains its own encoder" in errors) == (2, True)
    status, _, errors = cli(
        "finetune", "ss2ld", *command[2:5], tmp_path / "G", "model.name=hfo-vae"
    )
    assert (status, "starts from a pretrained VAE" in errors) == (2, True)


def test_the_ratio_the_specificity_and_the_outcome_match_a_worked_case():
    # Subject, outcome, then (detected, pathological) in a resected channel and in a kept one.
    cases = [
        ("a", 1, 10, 9, 10, 1),
        ("b", 1, 4, 3, 2, 1),
        ("c", 0, 5, 1, 5, 4),
        ("d", 0, 6, 6, 4, 2),
    ]
    rows = [
        {"dataset": "d", "subject": s, "recording": s, "channel": f"c{cut}", "resection": cut}
        | {"detected": detected, "rate": called / 2, "outcome": outcome, "left_out": None}
        for s, outcome, *n in cases
        for cut, detected, called in ((1, *n[:2]), (0, *n[2:]))
    ]
    channels = pd.DataFrame(rows)
    key_columns, people = list(channels)[:4], channels.drop_duplicates("subject")
    event_rows = channels.index.repeat(channels["detected"])
    index = channels.loc[event_rows, key_columns].reset_index(drop=True)
    index["event"] = index.index
    tables = SimpleNamespace(
        index=index,
        events=index.assign(label="hfo"),
        channels=channels,
        subjects=people,
        recordings=people.assign(duration=120.0),
    )
    task = Outcome(OutcomeOptions())
    assert task.label(tables).rates["target"].tolist() == [1, 0, 1, 0, -1, -1, -1, -1]
    summary = task.summarise(channels[[*key_columns, "rate"]], tables)
    ratios = [9 / 10, 3 / 4, 1 / 5, 6 / 8]
    assert summary["resection_ratio"].tolist() == pytest.approx(ratios)
    assert isinstance(task.metrics(summary)["outcome_accuracy"], str)

    learnt = task.learn(summary[:3])
    regression = LogisticRegression(class_weight="balanced").fit(np.c_[ratios[:3]], [1, 1, 0])
    summary = task.summarise(channels[[*key_columns, "rate"]].assign(**learnt), tables)
    assert (
        summary["predicted_outcome"].tolist()
        == regression.predict(np.c_[ratios]).tolist()
        == [1, 1, 0, 1]
    )
    assert task.metrics(summary) == pytest.approx(
        {"outcome_auc": 3.5 / 4, "outcome_accuracy": 3 / 4, "outcome_f1": 2 / 3}
        | {"event_specificity": (9 / 10 + 1 / 2) / 2}
    )


@pytest.mark.slow
def test_a_channels_rate_is_over_its_time_without_a_fault(fitted, hfos, tmp_path):
    source = open_signal(next((hfos / "cohort/sub-ieeg03").rglob("*.edf")))
    signals = source.read(range(8), 0, 150 * 2000)
    signals[:7, 50 * 2000 :], signals[7] = 0, 0
    path = write_edf(
        tmp_path / "a.edf", signals, [channel.name for channel in source.channels], 2000
    )
    omni_fm.detect("mni", path, tmp_path / "e.tsv")
    overrides = {"tables.events": tmp_path / "e.tsv"}
    results = omni_fm.predict(hfos / "F", path, tmp_path / "N", overrides=overrides)
    event_rates = [row["pathological a minute"] for row in results["channels"]]
    assert event_rates[-1] is None
    n_events = sum(event_rates[:-1]) * 50 / 60
    assert n_events > 0
    assert n_events == pytest.approx(results["events"]["pathological"], rel=0.05)
    assert any("Rates are over the rest" in note for note in results["notes"])


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["ehfo", "spkhfo"])
def test_each_comparator_learns_from_its_own_labels(recipe, hfos, tmp_path, cli):
    table = pd.read_csv(hfos / "hfo.tsv", sep="\t")
    table["kind"] = np.resize(["spike-hfo", "hfo", "artifact", None], len(table))
    table.to_csv(tmp_path / "kinds.csv", index=False)
    overrides = {"tables.events": tmp_path / "kinds.csv"}
    omni_fm.shard(hfos / "cohort", tmp_path / "S", spec="hfo", overrides=overrides)
    command = ["finetune", recipe, "--shards", tmp_path / "S", "--out", tmp_path / "F"]
    status, _, errors = cli(*command, "model.preset=tiny", "train.steps=2", "baselines=[]")
    assert status == 0, errors

    shards = omni_fm.open_shards(tmp_path / "S")
    windows = pd.read_parquet(tmp_path / "F/windows.parquet")
    facts = windows.merge(shards.events[["recording", "event", "kind"]], how="left")
    facts = facts.merge(shards.channels[["recording", "channel", "resection"]])
    facts = facts.merge(shards.subjects[["subject", "outcome"]])
    known, positive = {
        "ehfo": (facts["outcome"] == 1, facts["resection"] == 1),
        "spkhfo": (facts["kind"].notna(), facts["kind"] == "spike-hfo"),
    }[recipe]
    assert facts["label"].notna().tolist() == known.tolist()
    assert (facts["label"] == "pathological").tolist() == (known & positive).tolist()
