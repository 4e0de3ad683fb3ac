"""Compare the training speed of epint-base, omni-base and an nn.TransformerEncoder of that size.

    python benchmarks/training.py [--batch-size 128] [--rounds 15]

epint-base and omni-base are pretraining recipes. They run through omni-fm's data stream and
training step, on simulated EEG. The baseline is torch's nn.TransformerEncoder with a linear patch
embedding, a linear head and torch's default AdamW. Its batch is already in memory.

A machine's speed changes from one minute to the next. So the networks take turns in each round,
every ratio is computed within a round, and the script prints the median over the rounds.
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

SFREQ = 256
N_PATCHES = 12
PATCH_SAMPLES = 256
N_TOKENS = N_PATCHES + 1  # the patches and a class token
WIDTH = 512
FEEDFORWARD_WIDTH = 4 * WIDTH
N_BASELINE_CLASSES = 256
LR = 2e-5

STEPS_PER_ROUND = 2
PRODUCTS_PER_STEP = 60

# Runs one step. It returns a number from the result, which makes it wait until a GPU has finished.
Step = Callable[[], float]


def make_recipe_step(
    recipe_name: str, shard_folder: Path, batch_size: int, precision: str, ranks: Ranks
) -> Step:
    """Build the training step of a pretraining recipe, from the parts that `pretrain` uses."""
    overrides = {"train.batch_size": batch_size, "train.precision": precision}
    recipe = PretrainRecipe(**layers.load("recipes/pretrain", recipe_name, overrides))
    window_shape = WindowShape(1, N_PATCHES * PATCH_SAMPLES, SFREQ)
    encoder = registry.build("encoder", recipe.model, window_shape)
    objective = registry.build("objective", recipe.objective, encoder)
    backend = TorchBackend(objective, recipe.train, ranks)
    blocks = blocks_of(omni_fm.open_shards(shard_folder))
    cpu_batches = streamed_batches([(blocks, batch_size)], seed=0, ranks=ranks, start=0)
    batches = prefetch_to_device(cpu_batches, ranks.device)

    def step() -> float:
        with speedups(objective, recipe.train, ranks.device):
            return float(backend.step(next(batches), LR)["loss"])

    return step


def make_baseline_step(batch_size: int, precision: str, device: torch.device) -> Step:
    """Build the training step of a plain torch transformer, on one fixed batch of noise."""
    layer = nn.TransformerEncoderLayer(
        WIDTH, nhead=8, dim_feedforward=FEEDFORWARD_WIDTH, dropout=0.1, batch_first=True
    )
    network = nn.Sequential(
        nn.Linear(PATCH_SAMPLES, WIDTH),
        nn.TransformerEncoder(layer, num_layers=6),
        nn.Linear(WIDTH, N_BASELINE_CLASSES),
    ).to(device)
    optimizer = torch.optim.AdamW(network.parameters(), lr=LR, weight_decay=0.05)
    patches = torch.randn(batch_size, N_TOKENS, PATCH_SAMPLES, device=device)
    targets = torch.randint(N_BASELINE_CLASSES, (batch_size * N_TOKENS,), device=device)

    def step() -> float:
        with torch.autocast(device.type, torch.bfloat16, enabled=precision == "bf16"):
            loss = nn.functional.cross_entropy(network(patches).flatten(0, 1), targets)
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), max_norm=5)
        optimizer.step()
        optimizer.zero_grad()
        return loss.item()

    return step


def make_matrix_product_step(batch_size: int, device: torch.device) -> Step:
    """Build a step of bf16 matrix products alone, which shows the peak speed of the device.

    The matrices have the shapes of the feed-forward layer, in their fastest memory layout.
    """
    n_rows = batch_size * N_TOKENS
    inputs = torch.randn(n_rows, FEEDFORWARD_WIDTH, dtype=torch.bfloat16, device=device)
    weight = torch.randn(WIDTH, FEEDFORWARD_WIDTH, dtype=torch.bfloat16, device=device)
    outputs = inputs @ weight.T

    def step() -> float:
        for _ in range(PRODUCTS_PER_STEP):
            torch.mm(inputs, weight.T, out=outputs)
        return float(outputs[0, 0])

    return step


def count_flops(step: Step) -> int:
    """Count the floating-point operations in one step."""
    with FlopCounterMode(display=False) as counter:
        step()
    return counter.get_total_flops()


def time_steps(steps: dict[str, Step], n_rounds: int) -> dict[str, np.ndarray]:
    """Return the seconds that each step takes in each round, after one extra round to warm up."""
    seconds = {name: np.empty(1 + n_rounds) for name in steps}
    for round_number in range(1 + n_rounds):
        for name, step in steps.items():
            start_time = time.perf_counter()
            for _ in range(STEPS_PER_ROUND):
                step()
            seconds[name][round_number] = (time.perf_counter() - start_time) / STEPS_PER_ROUND
    return {name: values[1:] for name, values in seconds.items()}


def print_quartiles(title: str, values: np.ndarray) -> None:
    lower, median, upper = np.quantile(values, [0.25, 0.5, 0.75])
    print(f"{title:48}{median:8.2f}  (quartiles {lower:.2f} and {upper:.2f})")


def print_speeds(seconds: dict[str, np.ndarray], batch_size: int) -> None:
    """Print the speed of each network, and then the ratios between their speeds."""
    for name in sorted(set(seconds) - {"products"}):
        print_quartiles(f"{name}, windows/s", batch_size / seconds[name])
    for precision, baseline_precision in (("bf16", "bf16"), ("bf16", "fp32"), ("fp32", "fp32")):
        epint = f"epint-base {precision}"
        baseline = f"baseline {baseline_precision}"
        print_quartiles(f"{epint} over {baseline}", seconds[baseline] / seconds[epint])
    print_quartiles(
        "omni-base over epint-base, bf16", seconds["epint-base bf16"] / seconds["omni-base bf16"]
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--batch-size", type=int, default=128, help="windows in a training step")
    parser.add_argument("--rounds", type=int, default=15, help="how often each network is timed")
    arguments = parser.parse_args()
    batch_size = arguments.batch_size
    ranks = join_job()  # describes this process's part in training, and chooses its device
    logging.getLogger("omni_fm").setLevel(logging.WARNING)

    with tempfile.TemporaryDirectory() as temporary:
        cohort = omni_fm.simulate(Path(temporary, "cohort"), ieeg=0)
        shards = Path(temporary, "shards")
        omni_fm.shard(cohort, shards)
        steps = {
            "baseline bf16": make_baseline_step(batch_size, "bf16", ranks.device),
            "epint-base bf16": make_recipe_step("epint-base", shards, batch_size, "bf16", ranks),
            "omni-base bf16": make_recipe_step("omni-base", shards, batch_size, "bf16", ranks),
            "products": make_matrix_product_step(batch_size, ranks.device),
            "baseline fp32": make_baseline_step(batch_size, "fp32", ranks.device),
            "epint-base fp32": make_recipe_step("epint-base", shards, batch_size, "fp32", ranks),
        }
        seconds = time_steps(steps, arguments.rounds)
        epint_flops_per_second = count_flops(steps["epint-base bf16"]) / seconds["epint-base bf16"]
        peak_flops_per_second = count_flops(steps["products"]) / seconds["products"]
        flops_per_window = count_flops(steps["epint-base bf16"]) / batch_size

    print(f"{ranks.device}, {torch.get_num_threads()} threads, batch {batch_size}")
    print_speeds(seconds, batch_size)
    print_quartiles("matrix-product peak in bf16, GFLOP/s", peak_flops_per_second / 1e9)
    share_of_peak = epint_flops_per_second / peak_flops_per_second
    print_quartiles("share of the peak in an epint-base bf16 step", share_of_peak)
    print(f"epint-base takes {flops_per_window / 1e9:.2f} GFLOP a window")


if __name__ == "__main__":
    main()
