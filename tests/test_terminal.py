"""What a person at a terminal sees, and what Ctrl-C does."""

import os
import select
import signal
import subprocess
import sys

import numpy as np
import pytest

pty = pytest.importorskip("pty")
termios = pytest.importorskip("termios")


def interrupt_after(text, arguments, **environment):
    """Start the command on a terminal, press Ctrl-C once it shows ``text``, return the rest."""
    screen, device = pty.openpty()
    termios.tcsetwinsize(device, (24, 100))
    process = subprocess.Popen(
        [sys.executable, "-m", "gpustab", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=device,
        env=os.environ | environment,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        shown = b""
        while text not in shown:
            assert select.select([screen], [], [], 120)[0], shown
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        return process.wait(60), os.read(screen, 65536).decode()
    finally:
        process.kill()
        os.close(screen)
        os.close(device)


def test_long_work_shows_a_bar_and_can_be_interrupted(tmp_path):
    np.savetxt(tmp_path / "noise.csv", np.random.default_rng(0).random((3000, 8)), delimiter=",")
    arguments = "cores", tmp_path / "noise.csv", "-k", 20, "--replicates", 50_000
    status, shown = interrupt_after(b"Clustering replicates", arguments)
    assert status == 130
    assert "interrupted" in shown
    assert "Traceback" not in shown


def test_compilation_is_explained_and_can_be_interrupted(iris_csv, tmp_path):
    arguments = "cores", iris_csv, "-k", 3
    assert interrupt_after(b"Compiling", arguments, NUMBA_CACHE_DIR=str(tmp_path))[0] == 130
