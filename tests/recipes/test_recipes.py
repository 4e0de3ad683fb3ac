import pytest

from omni_fm import InputError
from omni_fm.extension import registry
from omni_fm.extension.options import validate
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import FinetuneRecipe, PretrainRecipe
from omni_fm.shards.spec import ShardSpec

CLEAN = "# Größe\nextends: epint-tiny\nmodel:\n  width: 32\ntrain:\n  lr: 1e-4\n"


def load(name, *overrides):
    recipe = validate(PretrainRecipe, layers.load("recipes/pretrain", name, overrides), str(name))
    registry.resolve("encoder", recipe.model, str(name), "model")
    return recipe


def test_every_shipped_file_is_valid():
    for name in layers.shipped_names("recipes/pretrain"):
        assert registry.resolve("objective", load(name).objective, name)
    for name in layers.shipped_names("recipes/finetune"):
        values = {"task": {"name": "column", "column": "x"}} | layers.load("recipes/finetune", name)
        assert registry.resolve("task", validate(FinetuneRecipe, values, name).task, name)
    for name in layers.shipped_names("shards"):
        spec = validate(ShardSpec, {"source": "files"} | layers.load("shards", name), name)
        assert registry.resolve("source", spec.source, name)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace("  ", "\xa0\xa0").encode(),
        f"---\n{CLEAN}...\n".encode(),
        b"extends: epint-tiny\nmodel.width: '32'\ntrain.lr: 0.00010\n",
    ],
)
def test_a_recipe_lies_over_the_one_it_extends_in_every_saved_form(tmp_path, content):
    (tmp_path / "mine.yaml").write_bytes(content)
    recipe = load(tmp_path / "mine.yaml", "train.steps=7")
    model = registry.resolve("encoder", recipe.model, "").options
    assert (model["width"], model["layers"]) == (32, 3)
    assert (recipe.train.lr, recipe.train.steps, recipe.train.batch_size) == (1e-4, 7, 64)


def test_overrides_take_the_type_that_their_key_needs():
    overrides = ["source=files", "notch=off", "multichannel=False", "window=1e-1", "dataset=007"]
    spec = validate(ShardSpec, layers.load("shards", None, [*overrides, "channels=[NO, 1]"]), "")
    assert (spec.notch, spec.multichannel, spec.window, spec.dataset) == ("off", False, 0.1, "007")
    assert spec.channels == ["NO", "1"]


def test_naming_another_plugin_drops_the_old_ones_options():
    values = layers.load("recipes/finetune", "bonn-5class", ["task.name=event", "task.labels=x"])
    assert values["task"] == {"name": "event", "labels": "x"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["epint-tinny"], "Did you mean epint-tiny"),
        (["bonn-5class"], "is a fine-tuning recipe"),
        (["epint-tiny", "train.step=3"], "unknown key 'train.step'. Did you mean train.steps"),
        (["epint-tiny", "steps=3"], "Did you mean train.steps"),
        (["epint-tiny", "model.widht=3"], "Did you mean model.width"),
        (["epint-tiny", "model.name=epnt"], "unknown encoder 'epnt'. Did you mean epint"),
        (["epint-tiny", "model.heads=5"], "multiple of twice the 5 heads"),
        (["epint-tiny", "train.steps=-1"], "train.steps is -1, but it should be greater"),
        (["epint-tiny", "train.steps=true"], "train.steps is True"),
        (["epint-tiny", "train.precision=half"], "'auto', 'fp32', 'bf16' or 'fp16'"),
        (["epint-tiny", "train.steps"], "Write key=value"),
    ],
)
def test_a_wrong_name_or_value_is_refused_with_the_remedy(arguments, message):
    with pytest.raises(InputError, match=message):
        load(*arguments)


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOMB, "expands to more than"),
        ("a: " + "[" * 50_000, "nests deeper"),
        ("a: &a [*a]", "nests deeper"),
        ("#" * 2**20 + "\n", "larger than the 1 MiB"),
        ("seed: !!python/object/apply:os.getpid []", "tags"),
        ("seed: 1\nseed: 2\n", "line 2: the key 'seed' appears twice"),
        ("train:\n\tsteps: 1\n", "spaces, not tabs"),
        ("extends: mine.yaml\n", "extends itself"),
    ],
    ids=lambda value: value[:20],
)
def test_harmful_or_ambiguous_yaml_is_refused(tmp_path, text, message):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "mine.yaml")


def test_a_subjects_code_stays_as_typed_and_null_is_an_empty_list():
    recipe = load("epint-tiny", "data.subjects=12E4", "data.exclude_subjects=null", "train.lr=1E-4")
    assert (recipe.data.subjects, recipe.data.exclude_subjects, recipe.train.lr) == (
        ["12E4"],
        [],
        1e-4,
    )
