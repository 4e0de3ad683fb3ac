"""How long the light commands take, beside Python's own start and an import of torch.

python benchmarks/startup.py
"""

import statistics

from commands import measure

ROUNDS = 25
COMMANDS = {
    "python": ("-c", "pass"),
    "import torch": ("-c", "import torch"),
    "omni-fm --help": ("-m", "omni_fm", "--help"),
    "omni-fm plugins list": ("-m", "omni_fm", "plugins", "list"),
}


def main() -> None:
    rounds = [{name: measure(*own)[0] for name, own in COMMANDS.items()} for _ in range(ROUNDS)]
    torch = statistics.median(own["import torch"] for own in rounds)
    for name in COMMANDS:
        seconds = [own[name] for own in rounds]
        middle = statistics.median(seconds)
        print(
            f"{name}: {middle:.2f} s ({min(seconds):.2f} to {max(seconds):.2f}), "
            f"{middle / torch:.2f} of importing torch"
        )


if __name__ == "__main__":
    main()
