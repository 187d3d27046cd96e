"""Runs the named benchmarks, or all: python -m benchmarks [NAME]..."""

import importlib
import os
import platform
import sys

# Every contender runs as the command does, with one thread for each small matrix product.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

NAMES = (
    "learn_speed",
    "learn_peers",
    "learn_scale",
    "learn_bicycle",
    "learn_cluster",
    "learn_running",
    "sampling",
    "decoding",
    "matching",
    "beams",
    "quiet_shots",
    "other_codes",
    "loop_speed",
    "closed_loop",
    "estimation",
    "learn_accuracy",
    "likelihood",
    "full_cycle",
    "hardware",
    "noisy_shots",
    "twin",
    "long_runs",
    "gates",
    "steering",
    "rare_rates",
    "forecast",
)


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"{', '.join(unknown)}: no such benchmark. Choose from {', '.join(NAMES)}.")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in sys.argv[1:] or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n{name}: {module.__doc__.splitlines()[0]}", flush=True)
        module.main()


if __name__ == "__main__":
    main()
