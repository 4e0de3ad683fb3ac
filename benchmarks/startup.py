"""Time the omni-fm commands that should start quickly, because they do not import torch.

    python benchmarks/startup.py

For comparison, the script also times Python's start alone, and an import of torch. Each command
runs once in every round, so a change in the machine's speed affects all of them equally.
"""

import argparse
import statistics

from commands import measure_python

N_ROUNDS = 25
# The arguments that each command gives to Python.
COMMANDS = {
    "python": ("-c", "pass"),
    "import torch": ("-c", "import torch"),
    "omni-fm --help": ("-m", "omni_fm", "--help"),
    "omni-fm plugins list": ("-m", "omni_fm", "plugins", "list"),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.parse_args()

    seconds_by_command: dict[str, list[float]] = {name: [] for name in COMMANDS}
    for _ in range(N_ROUNDS):
        for name, python_arguments in COMMANDS.items():
            seconds_by_command[name].append(measure_python(*python_arguments).seconds)

    torch_median = statistics.median(seconds_by_command["import torch"])
    for name, seconds in seconds_by_command.items():
        median = statistics.median(seconds)
        print(
            f"{name}: {median:.2f} s ({min(seconds):.2f} to {max(seconds):.2f}), "
            f"{median / torch_median:.2f} of importing torch"
        )


if __name__ == "__main__":
    main()
