"""A folder of results appears whole or not at all, and a user's files always survive."""

import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from filelock import FileLock

from ivsw_cli.bundle import folder, lock
from ivsw_cli.bundle.manifest import read_manifest, with_manifest
from ivsw_cli.common.files import sha256
from ivsw_cli.errors import OutputError
from tests.support import OPTIONS, ROOT

KIND = "ivsw estimate"
THEIRS = {"notes.txt": b"mine", "figures/own.png": b"mine too", "drafts/a.txt": b"and this"}


def write(target, mark, names=("results.json", "figures/effect.png")):
    folder.publish(target, KIND, with_manifest(dict.fromkeys(names, mark), KIND, {}))


def contents(target):
    return {p.relative_to(target).as_posix(): p.read_bytes() for p in target.rglob("*") if p.is_file()}


def whole(target):
    """The one mark that every listed file carries. The user's files must be there too."""
    files = {name: content for name, content in contents(target).items() if not name.startswith(folder.DRAFT)}
    outputs = read_manifest(target).outputs
    assert all(sha256(files[name]) == digest for name, digest in outputs.items())
    assert {name: files[name] for name in files.keys() - outputs.keys() - {"manifest.json", lock.LOCK_FILE}} == THEIRS
    (mark,) = {files[name] for name in outputs}
    return mark


@pytest.fixture
def target(tmp_path):
    write(tmp_path / "out", b"old", ("results.json", "stale.csv", "figures/effect.png"))
    (tmp_path / "out" / "drafts").mkdir()
    for name, content in THEIRS.items():
        (tmp_path / "out" / name).write_bytes(content)
    return tmp_path / "out"


def test_only_our_files_are_touched(target):
    def identities():
        return [(target / name).stat().st_ino for name in (".", "drafts", "figures", *THEIRS)]

    before = identities()
    (target / "drafts").chmod(0o555)
    for mark in (b"new", b"newer"):
        write(target, mark)
        assert (whole(target), identities()) == (mark, before)
    assert list(target.parent.iterdir()) == [target]


@pytest.mark.parametrize("name", ["results.json", "stale.csv"])
def test_an_edit_is_never_lost(target, name):
    (target / name).write_bytes(b"my edit")
    before = contents(target)
    with pytest.raises(OutputError, match=f"{name} changed after"):
        write(target, b"new")
    assert contents(target) == before
    (target / name).unlink()
    write(target, b"new")
    assert whole(target) == b"new"


def test_converted_line_ends_are_no_edit(target):
    write(target, b"a\nb\n")
    (target / "results.json").write_bytes(b"a\r\nb\r\n")
    write(target, b"new")
    assert whole(target) == b"new"


def test_a_read_only_folder_of_ours_is_named(target, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: path.name != "figures")  # root may write anywhere
    with pytest.raises(OutputError, match="figures is read-only"):
        write(target, b"new")
    assert whole(target) == b"old"


def test_a_held_lock_is_announced_and_then_given_up_on(target, monkeypatch, capsys):
    monkeypatch.setattr(lock, "QUIET_SECONDS", 0)
    monkeypatch.setattr(lock, "WAIT_SECONDS", 0.2)
    with lock.exclusive(target), pytest.raises(OutputError, match="held its lock"):
        write(target, b"new")
    assert "Waiting for another process" in capsys.readouterr().err
    assert whole(target) == b"old"


def test_a_users_file_of_the_same_name_is_refused(target):
    with pytest.raises(OutputError, match=r"notes\.txt"):
        write(target, b"new", ["notes.txt"])
    assert whole(target) == b"old"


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
import filelock
from pathlib import Path
from ivsw_cli.bundle import folder
from ivsw_cli.bundle.manifest import with_manifest
files = with_manifest(dict.fromkeys(("results.json", "figures/effect.png"), b"new"), "ivsw estimate", {})
if sys.argv[2] == "False":
    def unsupported(*paths):
        raise OSError
    os.link = unsupported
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
@pytest.mark.parametrize("can_link", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_kill_at_every_step(target, can_link):
    seen, pipes = set(), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", KILLED, str(target), str(can_link)], cwd=ROOT, **pipes) as writer:
        for step in range(1, 200):
            print(step, file=writer.stdin, flush=True)
            code = int(writer.stdout.readline())
            complete = target / folder.COMPLETE
            if complete.exists():
                assert {(complete / name).read_bytes() for name in read_manifest(complete).outputs} == {b"new"}
                folder.finish_interrupted_write(target)
            seen.add(whole(target))
            write(target, b"old")
            assert whole(target) == b"old"
            assert not list(target.glob(".*"))
            if code != 9:
                break
    assert (code, seen) == (0, {b"old", b"new"})
    assert step > 15


@pytest.mark.parametrize("held_open", ["stale.csv", "figures/effect.png", "manifest.json"])
def test_a_file_that_cannot_be_replaced_leaves_the_old_bundle_whole(target, monkeypatch, held_open):
    def guarded(real):
        def call(*paths, **keys):
            if target / held_open in map(Path, paths):
                raise PermissionError(errno.EACCES, "It is in use")
            return real(*paths, **keys)

        return call

    with monkeypatch.context() as patch, pytest.raises(OutputError, match=f"{held_open} cannot be replaced"):
        for name in ("replace", "unlink"):
            patch.setattr(os, name, guarded(getattr(os, name)))
        write(target, b"new", ("a.csv", "results.json", "figures/effect.png"))
    assert (target / folder.UNPLACED).rename(target.parent / "kept").joinpath("a.csv").read_bytes() == b"new"
    folder.finish_interrupted_write(target)
    assert whole(target) == b"old"


def test_ctrl_c_waits_for_the_swap(target, monkeypatch):
    real = os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: real(*paths) or signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        write(target, b"new")
    assert whole(target) == b"new"


def test_the_lock_is_the_file_that_windows_takes(target, monkeypatch):
    monkeypatch.setattr(lock, "WAIT_SECONDS", 0)
    with FileLock(target / lock.LOCK_FILE), pytest.raises(OutputError, match="held its lock"):
        write(target, b"new")


def test_a_bundle_is_not_written_around_an_export(ivsw):
    assert ivsw("export", OPTIONS[0], "-c", OPTIONS[1], "--method", "itt", "-o", "res/export").code == 0
    done = ivsw("estimate", OPTIONS[0], "-c", OPTIONS[1], "-o", "res")
    assert done.code == 2 and "holds the export" in done.text and not Path("res/results.json").exists()


@pytest.mark.parametrize("refusal", [None, errno.ENOLCK, errno.ENOTSUP])
def test_runs_at_once(target, monkeypatch, refusal):
    def unsupported(*arguments):
        raise OSError(refusal, os.strerror(refusal))

    if refusal:
        monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    marks = [b"%d" % i for i in range(12)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda mark: write(target, mark), marks))
    assert whole(target) in marks and not list(target.glob(".*"))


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
    ):
        done = ivsw(*sample, "--out", out)
        assert done.code == 2 and words in done.text
    assert contents(Path("project")) == {"spec.yaml": b"mine"}


def test_example_never_overwrites(ivsw):
    assert ivsw("example", "demo").code == ivsw("example", "demo").code == 0
    Path("demo/configs/options.yaml").write_text("edited")
    assert ivsw("example", "demo").code == 2
    assert Path("demo/configs/options.yaml").read_text() == "edited"


def test_an_edited_spec_stops_a_rerun_before_the_analysis(ivsw):
    sample = ("estimate", OPTIONS[0], "--no-figures", "--draws", "20", "--out", ".")
    assert ivsw(*sample, "-c", OPTIONS[1]).code == ivsw(*sample, "-c", "spec.yaml").code == 0
    Path("spec.yaml").write_text("# mine\n" + Path("spec.yaml").read_text())
    done = ivsw(*sample, "-c", "spec.yaml")
    assert done.code == 2 and "spec.yaml changed after" in done.text
    assert Path("spec.yaml").read_text().startswith("# mine")
