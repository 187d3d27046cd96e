"""The learn command's time and memory as the shots and the code grow."""

import tempfile

import qec_insitu as qi
from benchmarks.measure import claim, command, source_at
from tests.devices import generated

FIRST_RELEASE = "a5d2d31"


def cost(distance: int, shots: int, repeats: int = 2) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        qi.sample_circuit(generated(distance, distance), shots=shots, out=folder, seed=1, workers=None)
        return command(f"learn {folder} --out {folder}/learned.dem", repeats)


def main() -> None:
    (seconds, memory), (more_seconds, more_memory) = cost(7, 10**6), cost(7, 10**7)
    claim(
        "d=7, 1e7 over 1e6 shots, time",
        more_seconds / seconds,
        f"{more_seconds:.2f} s against {seconds:.2f} s",
        most=11,
    )
    claim(
        "d=7, 1e7 over 1e6 shots, memory",
        more_memory / memory,
        f"{more_memory:.0f} MB against {memory:.0f} MB",
        most=1.3,
    )
    with tempfile.TemporaryDirectory() as folder, source_at(FIRST_RELEASE) as released:
        qi.sample_circuit(generated(25, 25), shots=10**5, out=folder, seed=1, workers=None)
        line = f"learn {folder} --out {folder}/learned.dem"
        in_turns = [(command(line), command(line, source=released)) for _ in range(3)]
    (seconds, memory), (old_seconds, old_memory) = map(min, zip(*in_turns, strict=True))
    against = f"{seconds:.1f} s and {memory:.0f} MB against {old_seconds:.1f} s and {old_memory:.0f} MB"
    claim(f"d=25, 25 rounds, 1e5 shots, time over that of {FIRST_RELEASE}", seconds / old_seconds, against, most=0.5)
    with tempfile.TemporaryDirectory() as folder:
        model = "--code repetition:3 --channel bitflip"
        settings = "--set omega=1 --set gamma=0.01 --tau 0.3,0.6 --omega_c 0.7,1.3"
        command(f"sample {model} {settings} --shots 2.5e7 --seed 1 --out {folder}/r.parquet")
        seconds, memory = command(f"fit {folder}/r.parquet {model} --workers 1")
        shared_seconds, _ = command(f"fit {folder}/r.parquet {model} --workers 2")
    claim("fit on 1e8 rows of Parquet, MB", memory, f"in {seconds:.1f} s")
    claim("its speed on two workers over one", seconds / shared_seconds, f"in {shared_seconds:.1f} s")
