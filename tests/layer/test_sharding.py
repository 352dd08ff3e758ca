import json
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def torchrun(script):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", str(ROOT / script)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def test_two_ranks_equal_one_and_exchange_nothing_that_grows_with_n():
    report = json.loads(torchrun("tests/sharded_worker.py").splitlines()[-1])
    assert report["error"] < 1e-8
    assert 0 < report["bytes"]["10000"] < 1.01 * report["bytes"]["100"]


def test_the_sharded_example_runs():
    assert "safe steps: 40 of 40" in torchrun("examples/sharded_swarm.py")
