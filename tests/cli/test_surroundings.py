"""Whatever a command runs in: closed pipes, full disks, old code pages, containers, and signals to its workers."""

import io
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from ivsw_cli.common.containers import memory_limit
from ivsw_cli.present import terminal
from ivsw_cli.results.blocks import ReportTable
from tests.support import OPTIONS, ROOT

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's devices and signals")
POOL = """
import functools, operator, time
from ivsw_cli.common.processes import in_order
from ivsw_cli.errors import IvswError
try:
    for _ in in_order(functools.partial(operator.getitem, bytes(1_000_000)), range(2), 2):
        time.sleep(5)
except (IvswError, KeyboardInterrupt) as cause:
    print(type(cause).__name__)
"""


@posix
@pytest.mark.parametrize(("where", "code", "said"), [("pipe", 3, "--strict fails"), ("/dev/full", 2, "No space left")])
def test_standard_output_that_fails_does_not_stop_the_run(ivsw, monkeypatch, tmp_path, where, code, said):
    reading, writing = os.pipe()
    os.close(reading)
    if where != "pipe":
        os.close(writing)
    with open(writing if where == "pipe" else where, "w") as stream, monkeypatch.context() as patch:  # noqa: PTH123
        patch.setattr(sys, "stdout", stream)
        done = ivsw("estimate", OPTIONS[0], "-c", OPTIONS[1], "--no-figures", "--draws", 20, "--tau", 500, "--strict")
    assert done.code == code and said in done.text and (tmp_path / "ivsw-results" / "results.json").exists()


def test_a_code_page_without_the_marks_keeps_a_table_aligned(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp437", "backslashreplace"))
    terminal.show_table(
        ReportTable("Title", ["", "Ratio"], [["Ours \u2020 \u2021", "0.5"], ["\u4e2d", "0.6"]], ["\u2020 Own."]),
        gap=False,
    )
    stream.seek(0)
    _, *table, note = stream.read().splitlines()
    assert len(set(map(len, table))) == 1 and table[2].startswith("Ours + #") and note == "+ Own."


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/a/b", {"memory.max": "max", "a/memory.max": "5000", "a/b/memory.max": "max"}),
        (
            "4:memory:/a/b\n1:cpu:/",
            {"memory/memory.limit_in_bytes": "9" * 18, "memory/a/b/memory.limit_in_bytes": "5000"},
        ),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_the_memory_limit_is_the_least_of_any_control_group(tmp_path, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory_limit(tmp_path, tmp_path / "membership") == 5000


def first_worker(process):
    while True:
        for child in psutil.Process(process.pid).children():
            if "spawn_main" in " ".join(child.cmdline()):
                return child
        assert process.poll() is None
        time.sleep(0.001)


@posix
@pytest.mark.parametrize(("how", "raised"), [("kill", b"IvswError"), ("Ctrl-C", b"KeyboardInterrupt")])
def test_a_signal_while_a_worker_starts(how, raised):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", POOL], cwd=ROOT, start_new_session=True, **pipes) as process:
        try:
            worker = first_worker(process)
            worker.kill() if how == "kill" else os.killpg(process.pid, signal.SIGINT)
            out, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert out.strip() == raised and b"Traceback" not in errors
