"""Training speed of epint-base, omni-base and nn.TransformerEncoder of that size, in one run.

    python benchmarks/training.py [--batch-size 128] [--rounds 15]

The recipes run through omni-fm's stream and training step, on shards of simulated EEG. The
baseline gets a batch ready in memory, a linear patch embedding and head, and torch's default
AdamW. The contenders take turns, and each ratio is the median of the rounds' own ratios, because
a machine changes speed from one minute to the next.
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import omni_fm
from omni_fm.extension import WindowShape, registry
from omni_fm.ranks import Ranks
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import PretrainRecipe
from omni_fm.shards.shard_set import blocks_of
from omni_fm.training.batches import prefetch_to_device, streamed_batches
from omni_fm.training.ddp import TorchBackend
from omni_fm.training.rendezvous import join_job
from omni_fm.training.speedups import speedups

PATCHES, PATCH, WIDTH = 12, 256, 512
STEPS_PER_ROUND = 2
PRODUCTS = 60

Step = Callable[[], float]


def shipped(name: str, shards: Path, batch_size: int, precision: str, ranks: Ranks) -> Step:
    overrides = {"train.batch_size": batch_size, "train.precision": precision}
    recipe = PretrainRecipe(**layers.load("recipes/pretrain", name, overrides))
    encoder = registry.build("encoder", recipe.model, WindowShape(1, PATCHES * PATCH, 256))
    objective = registry.build("objective", recipe.objective, encoder)
    backend = TorchBackend(objective, recipe.train, ranks)
    blocks = blocks_of(omni_fm.open_shards(shards))
    batches = prefetch_to_device(
        streamed_batches([(blocks, batch_size)], 0, ranks, 0), ranks.device
    )

    def step() -> float:
        with speedups(objective, recipe.train, ranks.device):
            return float(backend.step(next(batches), 2e-5)["loss"])

    return step


def baseline(batch_size: int, precision: str, device: torch.device) -> Step:
    layer = nn.TransformerEncoderLayer(WIDTH, 8, 4 * WIDTH, dropout=0.1, batch_first=True)
    network = nn.Sequential(
        nn.Linear(PATCH, WIDTH), nn.TransformerEncoder(layer, 6), nn.Linear(WIDTH, 256)
    ).to(device)
    optimizer = torch.optim.AdamW(network.parameters(), 2e-5, weight_decay=0.05)
    patches = torch.randn(batch_size, PATCHES + 1, PATCH, device=device)  # with the class token
    targets = torch.randint(256, (batch_size * (PATCHES + 1),), device=device)

    def step() -> float:
        with torch.autocast(device.type, torch.bfloat16, enabled=precision == "bf16"):
            loss = nn.functional.cross_entropy(network(patches).flatten(0, 1), targets)
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 5)
        optimizer.step()
        optimizer.zero_grad()
        return loss.item()

    return step


def products(batch_size: int, device: torch.device) -> Step:
    """Nothing but bf16 products of the feed-forward layer's shape, in their fastest layout."""
    shapes = (batch_size * (PATCHES + 1), 4 * WIDTH), (WIDTH, 4 * WIDTH)
    x, weight = (torch.randn(shape, dtype=torch.bfloat16, device=device) for shape in shapes)
    out = x @ weight.T

    def step() -> float:
        for _ in range(PRODUCTS):
            torch.mm(x, weight.T, out=out)
        return float(out[0, 0])

    return step


def flops(step: Step) -> int:
    with FlopCounterMode(display=False) as counter:
        step()
    return counter.get_total_flops()


def timed(contenders: dict[str, Step], rounds: int) -> dict[str, np.ndarray]:
    """Return the seconds of a step in each round. A first round warms up."""
    seconds = {name: np.empty(1 + rounds) for name in contenders}
    for number in range(1 + rounds):
        for name, step in contenders.items():
            began = time.perf_counter()
            for _ in range(STEPS_PER_ROUND):
                step()
            seconds[name][number] = (time.perf_counter() - began) / STEPS_PER_ROUND
    return {name: values[1:] for name, values in seconds.items()}


def show(name: str, values: np.ndarray) -> None:
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    print(f"{name:48}{middle:8.2f}  (quartiles {low:.2f} and {high:.2f})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch-size", type=int, default=128)
    parser.add_argument("--rounds", type=int, default=15)
    arguments = parser.parse_args()
    size, ranks = arguments.batch_size, join_job()
    logging.getLogger("omni_fm").setLevel(logging.WARNING)

    with tempfile.TemporaryDirectory() as name:
        shards = Path(name, "shards")
        omni_fm.shard(omni_fm.simulate(Path(name, "cohort"), ieeg=0), shards)
        contenders = {
            "baseline bf16": baseline(size, "bf16", ranks.device),
            "epint-base bf16": shipped("epint-base", shards, size, "bf16", ranks),
            "omni-base bf16": shipped("omni-base", shards, size, "bf16", ranks),
            "products": products(size, ranks.device),
            "baseline fp32": baseline(size, "fp32", ranks.device),
            "epint-base fp32": shipped("epint-base", shards, size, "fp32", ranks),
        }
        seconds = timed(contenders, arguments.rounds)
        ours, peak = (flops(contenders[n]) / seconds[n] for n in ("epint-base bf16", "products"))
        per_window = flops(contenders["epint-base bf16"]) / size

    print(f"{ranks.device}, {torch.get_num_threads()} threads, batch {size}")
    for name in sorted(set(seconds) - {"products"}):
        show(f"{name}, windows/s", size / seconds[name])
    for own, other in (("bf16", "bf16"), ("bf16", "fp32"), ("fp32", "fp32")):
        ratio = seconds[f"baseline {other}"] / seconds[f"epint-base {own}"]
        show(f"epint-base {own} over baseline {other}", ratio)
    show("omni-base over epint-base, bf16", seconds["epint-base bf16"] / seconds["omni-base bf16"])
    show("matrix-product peak in bf16, GFLOP/s", peak / 1e9)
    show("share of the peak in an epint-base bf16 step", ours / peak)
    print(f"epint-base takes {per_window / 1e9:.2f} GFLOP a window")


if __name__ == "__main__":
    main()
