"""A folder of results appears whole or not at all, and a user's files always survive."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ivsw_cli.bundle import atomic, folder
from ivsw_cli.bundle.manifest import read_manifest, with_manifest
from ivsw_cli.common.files import sha256
from ivsw_cli.errors import OutputError
from tests.support import OPTIONS, ROOT

KIND = "ivsw estimate"
THEIRS = {"notes.txt": b"mine", "figures/own.png": b"mine too"}


def write(target, mark, names=("results.json", "figures/effect.png")):
    folder.publish(target, KIND, with_manifest(dict.fromkeys(names, mark), KIND, {}))


def contents(target):
    return {p.relative_to(target).as_posix(): p.read_bytes() for p in target.rglob("*") if p.is_file()}


def whole(target):
    """The one mark that every listed file carries. The user's files must be there too."""
    files, outputs = contents(target), read_manifest(target).outputs
    assert all(sha256(files[name]) == digest for name, digest in outputs.items())
    assert {name: files[name] for name in files.keys() - outputs.keys() - {"manifest.json"}} == THEIRS
    (mark,) = {files[name] for name in outputs}
    return mark


@pytest.fixture
def target(tmp_path):
    write(tmp_path / "out", b"old", ("results.json", "stale.csv", "figures/effect.png"))
    for name, content in THEIRS.items():
        (tmp_path / "out" / name).write_bytes(content)
    return tmp_path / "out"


@pytest.mark.parametrize("can_exchange", [True, False])
def test_only_our_files_are_replaced(target, monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(folder, "exchange", lambda *paths: False)
    write(target, b"new")
    assert whole(target) == b"new"
    assert list(target.parent.iterdir()) == [target]


def test_a_users_file_of_the_same_name_is_refused(target):
    with pytest.raises(OutputError, match=r"notes\.txt"):
        write(target, b"new", ["notes.txt"])
    assert whole(target) == b"old"


def test_a_file_added_during_the_write_survives(target, monkeypatch):
    build = folder._build
    monkeypatch.setattr(folder, "_build", lambda *a: (build(*a), (target / "late.txt").write_bytes(b"late")))
    write(target, b"new")
    assert (target / "late.txt").read_bytes() == b"late"


def test_a_manifest_cannot_claim_a_file_outside(target):
    outside = target.parent / "precious.txt"
    outside.write_bytes(b"old")
    (target / "manifest.json").write_text(
        (target / "manifest.json").read_text().replace("stale.csv", "../precious.txt")
    )
    with pytest.raises(OutputError):
        write(target, b"new")
    assert outside.exists()


def test_a_full_disk(target, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    for place in (target, target.parent / "first"):
        with pytest.raises(OutputError, match="No space left"):
            write(place, b"new")
    assert whole(target) == b"old"
    assert list(target.parent.iterdir()) == [target]


KILLED = """
import os, sys
from pathlib import Path
from ivsw_cli.bundle import folder
from ivsw_cli.bundle.manifest import with_manifest
files = with_manifest(dict.fromkeys(("results.json", "figures/effect.png"), b"new"), "ivsw estimate", {})
if sys.argv[2] == "False":
    folder.exchange = lambda *paths: False
for line in sys.stdin:
    if not os.fork():  # the child dies, with no clean-up, just before its n-th change to the disk
        left = [int(line)]
        def count(event, arguments):
            if event in ("open", "os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.link"):
                left[0] -= 1
                if not left[0]:
                    os._exit(9)
        sys.addaudithook(count)
        folder.publish(Path(sys.argv[1]), "ivsw estimate", files)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_kill_at_every_step(target, can_exchange):
    seen, pipes = set(), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", KILLED, str(target), str(can_exchange)], cwd=ROOT, **pipes) as writer:
        for step in range(1, 200):
            print(step, file=writer.stdin, flush=True)
            code = int(writer.stdout.readline())
            # Without an atomic exchange there is one instant at which the old folder has another name.
            seen.add(whole(target if target.exists() or can_exchange else target.with_name(".out.ivsw-old")))
            write(target, b"old")
            assert whole(target) == b"old"
            assert list(target.parent.iterdir()) == [target]
            if code != 9:
                break
    assert (code, seen) == (0, {b"old", b"new"})
    assert step > 15


@pytest.mark.parametrize("folder_locks", [True, False])
def test_runs_at_once(target, monkeypatch, folder_locks):
    def unsupported(*arguments):
        raise OSError

    if not folder_locks:
        monkeypatch.setattr(atomic, "_lock_folder", unsupported)
    marks = [b"%d" % i for i in range(12)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda mark: write(target, mark), marks))
    assert whole(target) in marks


def test_the_command_protects_what_is_there(ivsw):
    sample = ("estimate", OPTIONS[0], "-c", OPTIONS[1], "--no-figures", "--draws", "20")
    ivsw(*sample)
    before = contents(Path("ivsw-results"))
    assert ivsw(*sample, "--tau", "0.1").code == 2
    assert "ivsw estimate" in ivsw("simulate", "--reps", "1", "--out", "ivsw-results").text
    assert contents(Path("ivsw-results")) == before

    Path("project").mkdir()
    Path("project/spec.yaml").write_text("mine")
    for out, words in (
        ("project", "already holds spec.yaml"),
        ("project/spec.yaml", "a file is in the way"),
        (".", "working folder"),
    ):
        done = ivsw(*sample, "--out", out)
        assert done.code == 2 and words in done.text
    assert contents(Path("project")) == {"spec.yaml": b"mine"}


def test_example_never_overwrites(ivsw):
    assert ivsw("example", "demo").code == ivsw("example", "demo").code == 0
    Path("demo/configs/options.yaml").write_text("edited")
    assert ivsw("example", "demo").code == 2
    assert Path("demo/configs/options.yaml").read_text() == "edited"
