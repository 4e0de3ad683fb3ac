"""A small plugin whose objective uses groups, partners, gathering, a teacher and augmentation."""

import torch
from torch import nn
from torch.nn import functional

from builders import SMALL_MODEL, SMALL_TRAIN
from omni_fm.extension import (
    Augmentation,
    BatchNeeds,
    Loss,
    MovingAverage,
    Objective,
    Partner,
    augment,
)

REGISTRATION = """
from omni_fm.extension import Options, Registration, hookimpl

OMNI_FM_API = 1

class PairOptions(Options):
    group_size: int = 2
    partners: bool = True

@hookimpl
def omni_fm_objectives():
    return [Registration("pairs", "Tell pairs apart", "related_objective:Pairs", PairOptions)]
"""
PARTNERS = {"beside": Partner(), "nearby": Partner("same", 4, 30)}
# Two ranks get 7 windows each, which cuts a group, and accumulation cuts those unevenly.
RECIPE = (
    SMALL_MODEL | SMALL_TRAIN | {"objective.name": "pairs", "model.dropout": 0, "model.layers": 1}
)
RECIPE |= {"train.steps": 4, "train.batch_size": 14, "train.lr": 0.01, "train.clip": 0.5}
RECIPE |= {"train.validate_every": 4, "train.validation_windows": 28, "train.checkpoint_every": 2}


class Pairs(Objective):
    def __init__(self, options, encoder):
        super().__init__()
        self.encoder = encoder
        self.head = nn.Linear(encoder.dim, encoder.dim)
        self.teacher = MovingAverage(encoder, decay=0.8)
        self.log_sharpness = nn.Parameter(torch.ones(1))  # it acts after the gathering
        partners = PARTNERS if options.partners else {}
        self.batch_needs = BatchNeeds(options.group_size, partners=partners, gathers=True)

    def embed(self, batch, purpose):
        view = augment(batch, Augmentation(), purpose)
        return self.head(self.encoder(view.signals, view.sfreq_for(self.encoder)).embedding)

    def forward(self, batch):
        beside, nearby = (batch.others.get(name, batch) for name in PARTNERS)
        first, second = self.embed(batch, "first"), self.embed(beside, "second")
        latent = functional.mse_loss(first, self.teacher(nearby.signals, nearby.sfreq).embedding)
        first, second = (batch.gather(functional.normalize(x, dim=1)) for x in (first, second))
        logits = first @ second.T * self.log_sharpness.exp()
        contrastive = functional.cross_entropy(logits, torch.arange(len(logits)))
        spread = first.unflatten(0, (-1, self.batch_needs.group_size)).var(1, correction=0).mean()
        return Loss(contrastive + latent + spread, {"contrastive": contrastive})
