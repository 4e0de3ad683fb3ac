"""Training speed of epint-base beside nn.TransformerEncoder of the same size, in one run.

    python benchmarks/training.py [--batch-size 128] [--rounds 5]

EpiNT runs through omni-fm's own stream and training step, on shards of simulated EEG. The
baseline gets the same batch ready in memory, a linear patch embedding and head, and torch's
default AdamW. The contenders take turns, so that a busy machine slows all alike.
"""

import argparse
import logging
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn

import omni_fm
from omni_fm.extension import WindowShape, registry
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import PretrainRecipe
from omni_fm.shards.shard_set import blocks_of
from omni_fm.training.batches import prefetched, streamed
from omni_fm.training.ddp import TorchBackend
from omni_fm.training.ranks import Ranks
from omni_fm.training.rendezvous import join

PATCHES, PATCH, WIDTH = 12, 256, 512
STEPS_PER_ROUND = 3


def epint(shards: Path, batch_size: int, precision: str, ranks: Ranks) -> Callable[[], float]:
    overrides = {"train.batch_size": batch_size, "train.precision": precision}
    recipe = PretrainRecipe(**layers.load("recipes/pretrain", "epint-base", overrides))
    encoder = registry.build("encoder", recipe.model, WindowShape(1, PATCHES * PATCH, 256))
    backend = TorchBackend(
        registry.build("objective", recipe.objective, encoder), recipe.train, ranks
    )
    blocks = blocks_of(omni_fm.open_shards(shards))
    batches = prefetched(streamed([(blocks, batch_size)], 0, ranks, 0), ranks.device)
    return lambda: float(backend.step(next(batches), 2e-5)["loss"])


def baseline(batch_size: int, precision: str, device: torch.device) -> Callable[[], float]:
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch-size", type=int, default=128)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    size = arguments.batch_size
    logging.getLogger("omni_fm").setLevel(logging.WARNING)

    ranks = join()
    with tempfile.TemporaryDirectory() as name:
        shards = Path(name, "shards")
        omni_fm.shard(omni_fm.simulate(Path(name, "cohort"), ieeg=0), shards)
        contenders = {}
        for precision in ("bf16", "fp32"):
            contenders["epint-base", precision] = epint(shards, size, precision, ranks)
            contenders["nn.TransformerEncoder", precision] = baseline(size, precision, ranks.device)
        rates: dict[tuple[str, str], list[float]] = {key: [] for key in contenders}
        for _ in range(1 + arguments.rounds):  # the first round warms up
            for key, step in contenders.items():
                began = time.perf_counter()
                for _ in range(STEPS_PER_ROUND):
                    step()
                rates[key].append(STEPS_PER_ROUND * size / (time.perf_counter() - began))

    print(f"{ranks.device}, {torch.get_num_threads()} threads, batch {size}, median windows/s")
    medians = {key: statistics.median(values[1:]) for key, values in rates.items()}
    for key, values in rates.items():
        spread = f"{min(values[1:]):.1f} to {max(values[1:]):.1f}"
        print(f"{' '.join(key):28}{medians[key]:8.1f}  ({spread})")
    for ours, theirs in (("bf16", "bf16"), ("fp32", "fp32"), ("bf16", "fp32")):
        ratio = medians["epint-base", ours] / medians["nn.TransformerEncoder", theirs]
        print(f"epint-base {ours} / nn.TransformerEncoder {theirs}: {ratio:.2f}")


if __name__ == "__main__":
    main()
