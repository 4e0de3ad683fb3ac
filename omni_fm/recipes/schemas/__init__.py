"""Define the keys of every kind of recipe, with their defaults, limits and descriptions.

A recipe holds the settings of one command. Each class is one section of a recipe: for example,
``Train.steps`` is the key ``train.steps``. There is a module for each command, and two for the
sections that commands share. Import the classes from this package.
"""

from omni_fm.recipes.schemas.benchmark import BenchmarkModel, BenchmarkRecipe
from omni_fm.recipes.schemas.common import NamedRecipe, Seed, Selection, Several, Share
from omni_fm.recipes.schemas.evaluate import EvaluateData, EvaluateRecipe
from omni_fm.recipes.schemas.explain import ExplainData, ExplainRecipe
from omni_fm.recipes.schemas.finetune import FinetuneData, FinetuneRecipe, FinetuneTrain, Scheme
from omni_fm.recipes.schemas.pretrain import PretrainData, PretrainRecipe
from omni_fm.recipes.schemas.train import RESUMABLE_TRAIN_KEYS, Train

__all__ = [
    "RESUMABLE_TRAIN_KEYS",
    "BenchmarkModel",
    "BenchmarkRecipe",
    "EvaluateData",
    "EvaluateRecipe",
    "ExplainData",
    "ExplainRecipe",
    "FinetuneData",
    "FinetuneRecipe",
    "FinetuneTrain",
    "NamedRecipe",
    "PretrainData",
    "PretrainRecipe",
    "Scheme",
    "Seed",
    "Selection",
    "Several",
    "Share",
    "Train",
]
