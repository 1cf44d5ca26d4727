"""Checks and times gpustab on this machine's GPU, within 8 minutes, and writes FOLDER/gpu.json.

Needs gpustab's core dependencies, CuPy and pytest. Set PYTHON to choose the interpreter. Each stage
runs in a process of its own, whatever became of the others.
"""

import argparse
import json
import os
import platform
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from datetime import date
from importlib import metadata
from pathlib import Path
from xml.etree import ElementTree

ROOT = Path(__file__).parents[2]
TOTAL_SECONDS, GRACE_SECONDS = 465, 3
PACKAGES = (
    "numpy",
    "numba",
    "scikit-learn",
    "cupy",
    "cuml",
    "nvidia-cublas",
    "nvidia-cuda-nvrtc",
    "torch",
)

# Without CuPy's pool each array is an allocation of its own, whose end the sanitizer can see.
SELF_CHECK = """
import cupy
from gpustab._backends.cuda import availability, selfcheck
from gpustab._backends.cuda.backend import CupyBackend, describe_device
cupy.cuda.set_allocator(None)
print("device:", describe_device(), flush=True)
CupyBackend(1)
if (device := availability.current_device()).suits_products(availability.WIDE_FEATURES.start):
    selfcheck.check_products(device)
"""
SUITE = "tests", "--gpu", "-m", "gpu", "-q", "--tb=short", "-p", "no:cacheprovider"


def run(command, deadline):
    """The outcome, and all that was printed. Ctrl-C lets pytest write its report before it is killed."""
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(
            command,
            cwd=ROOT,
            env=os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONFAULTHANDLER": "1"},
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            outcome = "failed" if process.wait(max(0, deadline - time.monotonic())) else "passed"
        except subprocess.TimeoutExpired:
            outcome = "timed out"
            os.killpg(process.pid, signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                process.wait(GRACE_SECONDS)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        log.seek(0)
        status = process.poll()
        if status is not None and status < 0:
            status = signal.Signals(-status).name
        return {"outcome": outcome, "status": status, "output": log.read()[-20_000:]}


def self_check(deadline, scratch, options):
    return run([sys.executable, "-c", SELF_CHECK], deadline)


def suite(deadline, scratch, options):
    report = scratch / "suite.xml"
    flags = *SUITE, "--continue-on-collection-errors", "-k", options.k, f"--junitxml={report}"
    result = run([sys.executable, "-m", "pytest", *flags], deadline)
    tests = result["tests"] = {"passed": 0, "failed": [], "skipped": {}}
    for case in ElementTree.parse(report).findall(".//testcase[@name]") if report.exists() else ():
        name = f"{case.get('classname')}::{case.get('name')}".lstrip(":")
        if (skip := case.find("skipped")) is not None:
            tests["skipped"].setdefault(skip.get("message"), []).append(name)
        elif case.find("failure") is None and case.find("error") is None:
            tests["passed"] += 1
        else:
            tests["failed"].append(name)
    return result


def sanitizer(deadline, scratch, options):
    toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin")
    program = shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path=toolkit)
    if not program:
        return {"outcome": "skipped", "output": "compute-sanitizer is not installed\n"}
    checked = "--error-exitcode", "1", sys.executable, "-c", SELF_CHECK
    tools = {
        tool: run([program, "--tool", tool, *checked], deadline)
        for tool in ("memcheck", "synccheck", "racecheck")
    }
    outcomes = {tool: result["outcome"] for tool, result in tools.items()}
    return {
        "outcome": min(outcomes.values(), key=["failed", "timed out", "passed"].index),
        "output": "".join(result["output"] for result in tools.values()),
        "tools": outcomes,
        "status": {tool: result["status"] for tool, result in tools.items()},
    }


def benchmark(deadline, scratch, options):
    figures = scratch / "figures.json"
    command = [sys.executable, "-m", "benchmarks.gpu", "--json", figures]
    result = run(command + ["--toy"] * options.emulate, deadline)
    return result | {"figures": json.loads(figures.read_text()) if figures.exists() else {}}


# With each stage's share of the time. What one leaves unused goes to those after it.
STAGES = {
    "self-check": (self_check, 2),
    "suite": (suite, 6),
    "sanitizer": (sanitizer, 2),
    "benchmark": (benchmark, 6),
}


def versions():
    found = {each.name.lower().replace("_", "-"): each.version for each in metadata.distributions()}
    wanted = {name: found[name] for name in sorted(found) if name.startswith(PACKAGES)}
    return {"python": platform.python_version(), **wanted}


def main():
    end = time.monotonic() + TOTAL_SECONDS
    parser = argparse.ArgumentParser("tests/run-gpu", description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--stage", action="append", choices=STAGES, help="run only these")
    parser.add_argument("-k", default="", help="choose tests of the suite, as in pytest")
    parser.add_argument("--emulate", action="store_true", help="rehearse at toy sizes; needs g++")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    if options.emulate:
        os.environ["PYTHONPATH"] += os.pathsep + str(ROOT / "tests/cuda/doubles/site")

    stages, path = {}, options.folder / "gpu.json"
    report = {"date": str(date.today()), "device": None, "cores": len(os.sched_getaffinity(0))}
    report |= {"versions": versions(), "stages": stages}
    names = [name for name in STAGES if name in (options.stage or STAGES)]
    for place, name in enumerate(names):
        (stage, share), start = STAGES[name], time.monotonic()
        seconds = (end - start) * share / sum(STAGES[later][1] for later in names[place:])
        print(f"== {name}, for at most {seconds:.0f} s", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            stages[name] = result = stage(start + seconds, Path(scratch), options)
        result["seconds"], output = round(time.monotonic() - start, 1), result.pop("output")
        status = f", status {result['status']}" if result["outcome"] == "failed" else ""
        print(f"{output}== {name} {result['outcome']} in {result['seconds']} s{status}", flush=True)
        if result["outcome"] != "passed":
            result["output"] = output
        if "device: " in output and not report["device"]:
            report["device"] = output.partition("device: ")[2].partition("\n")[0]
        path.write_text(json.dumps(report, indent=1) + "\n")
    print(", ".join(f"{name} {stages[name]['outcome']}" for name in names), f"(see {path})")
    return any(stages[name]["outcome"] in ("failed", "timed out") for name in names)


if __name__ == "__main__":
    sys.exit(main())
