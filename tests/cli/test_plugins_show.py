"""``omni-fm plugins show`` describes a plugin as its source code declares it."""

import json

import pytest

import omni_fm
from omni_fm.extension import registry
from omni_fm.recipes import layers, schemas
from omni_fm.shards.spec import ShardSpec

# The factories do not exist, so the command would fail if it imported one.
PLUGIN = """
from __future__ import annotations
from enum import Enum
from pathlib import Path
from typing import Annotated, Literal
from pydantic import Field
from omni_fm.extension import EncoderOptions, Importer, Options, Registration, hookimpl

class Band(Options):
    edges: tuple[float, float] = (1, 40)
    order: int = 4

class Net(EncoderOptions):
    TINY = {"width": 8}
    width: int = Field(64, ge=1, le=512, description="The size of a token.")
    montage: str
    pooling: Literal["mean", "max"] = "mean"
    scale: Annotated[float, Field(gt=0)] | None = None
    band: Band = Band(order=2)
    bands: dict[str, Band] = Field(default_factory=dict)
    notches: list[Band] = Field(default_factory=list)

class Reader(Options):
    heads: int = 8

class Side(Enum):
    LEFT = "left"
    RIGHT = "right"

class Unusual(Options):
    side: Side = Side.LEFT
    folder: Path = Path("weights")
    hidden: int = Field(default_factory=lambda values: len(values))
    inner: Unusual | None = None

@hookimpl
def omni_fm_tasks():
    return [Registration("net", "", "absent:Task"), Registration("odd", "", "absent:Odd", Unusual)]

@hookimpl
def omni_fm_encoders():
    return [Registration("net", "A small net", "absent:Net", Net, Importer("absent:read", Reader))]
"""


@pytest.fixture
def show(install, cli):
    install("stranger", PLUGIN, "eeg-stranger")

    def run(*arguments):
        status, out, errors = cli("plugins", "show", *arguments)
        assert (status, errors) == (0, "")
        return out

    return run


def type_and_default(options):
    return {
        option["key"]: (option["type"], "required" if option["required"] else option["default"])
        for option in options
    }


def test_json_has_every_kind_of_that_name_with_its_package(show):
    encoder, task = json.loads(show("net", "--json"))
    assert task == {
        "kind": "task",
        "name": "net",
        "plugin": "stranger",
        "package": "eeg-stranger",
        "version": "1.2",
        "summary": "",
        "options": [],
        "tiny": None,
        "importer_options": None,
    }
    assert (encoder["kind"], encoder["summary"]) == ("encoder", "A small net")
    assert encoder["tiny"] == {"width": 8}
    assert encoder["importer_options"] == [
        {"key": "heads", "type": "integer", "required": False, "default": 8, "description": None}
    ]


def test_json_has_each_option_with_its_type_and_default(show):
    encoder = json.loads(show("net", "--json"))[0]
    assert type_and_default(encoder["options"]) == {
        "preset": ('"base" or "tiny"', "base"),
        "dropout": ("number (>= 0, < 1)", 0),
        "width": ("integer (>= 1, <= 512)", 64),
        "montage": ("text", "required"),
        "pooling": ('"mean" or "max"', "mean"),
        "scale": ("number (> 0) or null", None),
        "band": ("section", {"edges": [1, 40], "order": 2}),
        "band.edges": ("[number, number]", [1, 40]),
        "band.order": ("integer", 2),  # as the section's default has it, and not as its class does
        "bands": ("{text: section, ...}", {}),
        "bands.NAME.edges": ("[number, number]", [1, 40]),
        "bands.NAME.order": ("integer", 4),
        "notches": ("[section, ...]", []),
        "notches[].edges": ("[number, number]", [1, 40]),
        "notches[].order": ("integer", 4),
    }


def test_enums_paths_computed_defaults_and_recursive_options_are_shown(show):
    (task,) = json.loads(show("odd", "--json"))
    assert type_and_default(task["options"]) == {
        "side": ('"left" or "right"', "left"),
        "folder": ("Path", "weights"),
        "hidden": ("integer", "(computed from other options)"),
        "inner": ("section or null", None),
    }


@pytest.mark.parametrize(
    "text",
    [
        "encoder net, from the package eeg-stranger 1.2 (module stranger)\nA small net\n",
        "  width: integer (>= 1, <= 512); default 64\n      The size of a token.\n",
        '  montage: text; required\n  pooling: "mean" or "max"; default "mean"\n',
        "  band: section\n  band.edges: [number, number]; default [1, 40]\n",
        "The tiny preset (model.preset=tiny) sets:\n  width=8\n",
        "(omni-fm import net ... KEY=VALUE):\n  heads: integer; default 8\n\ntask net, from",
        "Options (task.name=net task.KEY=VALUE): none\n",
    ],
)
def test_the_text_has_each_part(show, text):
    assert text in show("net")


def test_every_first_party_plugin_is_shown_with_the_defaults_that_it_gets(cli):
    for name in {row["name"] for row in omni_fm.list_plugins()}:
        assert cli("plugins", "show", name)[0] == 0
        for plugin in json.loads(cli("plugins", "show", name, "--json")[1]):
            schema = registry.find(plugin["kind"], name, "test").registration.options
            # A required option is left out of this dump.
            defaults = schema.model_construct().model_dump(mode="json", warnings=False)
            shown = {
                option["key"]: option["default"]
                for option in plugin["options"]
                if "." not in option["key"] and not option["required"]
            }
            assert shown == defaults, name


@pytest.mark.parametrize(
    ("name", "schema", "family", "recipe"),
    [
        ("bids", ShardSpec, "shards", None),
        ("epint", schemas.PretrainRecipe, "recipes/pretrain", "omni-tiny"),
        ("masked-vq", schemas.PretrainRecipe, "recipes/pretrain", "omni-tiny"),
        ("ied", schemas.FinetuneRecipe, "recipes/finetune", "simulated-state"),
        ("lora", schemas.FinetuneRecipe, "recipes/finetune", "simulated-state"),
        ("features-mlp", schemas.FinetuneRecipe, "recipes/finetune", "simulated-state"),
    ],
)
def test_the_overrides_in_the_heading_reach_the_plugin(cli, name, schema, family, recipe):
    out = cli("plugins", "show", name)[1]
    overrides = out.partition("Options (")[2].partition(")")[0].split()
    values = schema.model_validate(layers.load(family, recipe, overrides))
    choice = getattr(values, overrides[0].partition(".")[0])
    if isinstance(choice, list):  # the baselines
        (choice,) = choice
    assert (choice.name, choice.options["KEY"]) == (name, "VALUE")
