"""What a person at a terminal sees, and what Ctrl-C and SIGTERM do."""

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


def test_sigterm_waits_until_the_results_are_written(iris_csv, tmp_path):
    script = """
import signal, gpustab
from gpustab._cli.main import main
def save_and_terminate(*arguments, save=gpustab.Ensemble.save, **options):
    save(*arguments, **options)
    signal.raise_signal(signal.SIGTERM)
gpustab.Ensemble.save = save_and_terminate
main()
"""
    arguments = "cores", iris_csv, "-k", "3", "--replicates", "64", "--out", tmp_path / "out"
    assert subprocess.run([sys.executable, "-c", script, *arguments]).returncode == -signal.SIGTERM
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == {
        "profiles.csv",
        "report.html",
        "summary.json",
        "items.csv",
        "markers.csv",
        "ensemble.npz",
        "model.npz",
    }
