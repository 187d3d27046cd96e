"""Learning on a local Dask cluster whose workers see the file, beside one whose workers are sent the shots."""

import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import psutil

import qec_insitu as qi
from benchmarks.measure import claim, timed
from tests.devices import generated

SHOTS = 5 * 10**7
HOST = "127.0.0.1"


class Relay:
    """Stands between a client and its scheduler, and counts the bytes that pass either way."""

    def __init__(self, scheduler_port: int) -> None:
        self._server = socket.create_server((HOST, 0))
        self._sizes: list[int] = []
        self.address = f"tcp://{HOST}:{self._server.getsockname()[1]}"
        threading.Thread(target=self._serve, args=(scheduler_port,), daemon=True).start()

    @property
    def passed(self) -> int:
        return sum(self._sizes)

    def _serve(self, scheduler_port: int) -> None:
        while True:
            ends = self._server.accept()[0], socket.create_connection((HOST, scheduler_port))
            for pair in (ends, ends[::-1]):
                threading.Thread(target=self._copy, args=pair, daemon=True).start()

    def _copy(self, source: socket.socket, target: socket.socket) -> None:
        with suppress(OSError):
            while data := source.recv(2**20):
                self._sizes.append(len(data))
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)


@contextmanager
def local_cluster() -> Iterator[int]:
    """A scheduler and two workers, in processes of their own. Gives the scheduler's port."""
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    worker = ["worker", f"tcp://{HOST}:{port}", "--nthreads=1", "--no-nanny"]
    with ExitStack() as stack:
        for arguments in (["scheduler", f"--port={port}"], worker, worker):
            quiet = [f"--host={HOST}", "--no-dashboard", f"--dashboard-address={HOST}:0"]
            line = [sys.executable, "-m", "dask", *arguments, *quiet]
            stack.callback(stack.enter_context(subprocess.Popen(line, stderr=subprocess.DEVNULL)).kill)
        yield port


def killed_and_resumed(folder: Path, address: str) -> tuple[bool, str]:
    """Whether the second run said that it resumed, and the model that it wrote."""
    out = folder / "resumed.dem"
    line = [sys.executable, "-m", "qec_insitu", "learn", folder / "run", "--scheduler", address, "--out", out]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(folder.glob(".*totals0")):
            time.sleep(0.01)
        process.kill()
    said = subprocess.run(line, check=True, capture_output=True, text=True).stderr
    return "resuming" in said, out.read_text()


def main() -> None:
    circuit = generated(7, 7)
    with tempfile.TemporaryDirectory() as name, local_cluster() as port:
        address = f"tcp://{HOST}:{port}"
        folder = Path(name)
        qi.sample_circuit(circuit, shots=SHOTS, out=folder / "run", seed=1, workers=None)
        size = (folder / "run/detection_events.b8").stat().st_size
        local_seconds, local = timed(partial(qi.learn, folder / "run"))
        local.write_dem(folder / "local.dem")

        relay = Relay(port)
        with qi.cluster(relay.address) as executor:
            read_before = psutil.Process().io_counters().read_chars
            seconds, shared = timed(partial(qi.learn, folder / "run", workers=executor))
            read = psutil.Process().io_counters().read_chars - read_before
        with qi.cluster(address) as executor:
            in_memory = qi.Experiment(circuit, dets=qi.Experiment.from_folder(folder / "run").detection_events())
            sending_seconds, _ = timed(partial(qi.learn, in_memory, workers=executor))

        what = "bytes that the client reads, sends or receives, in percent of the shots'"
        detail = f"{read / 1e6:.1f} MB read and {relay.passed / 1e6:.1f} MB exchanged, of {size / 1e6:,.0f} MB"
        claim(what, 100 * (read + relay.passed) / size, detail, most=1)
        claim("the model equals the local one", shared.dem == local.dem, least=1)
        times = f"{seconds:.1f} s against {sending_seconds:.1f} s; two local threads take {local_seconds:.1f} s"
        claim("speed over sending the shots", sending_seconds / seconds, times)
        resumed, model = killed_and_resumed(folder, address)
        claim("a killed run resumes to it", resumed and model == (folder / "local.dem").read_text(), least=1)
