import subprocess
import sys

import pytest

from stochfem._files import replacing

WRITER = """
import sys
from stochfem._files import replacing
with replacing(sys.argv[1]) as temporary:
    temporary.write_text("half")
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="There, only age tells that a file was abandoned.")
def test_what_a_killed_run_left_is_removed_but_not_what_a_live_one_is_writing(tmp_path, monkeypatch):
    monkeypatch.setattr("stochfem._files._REST", 0)

    def files_after_a_write():
        with replacing(tmp_path / "mine.txt") as temporary:
            temporary.write_text("whole")
        return sorted(path.read_text() for path in tmp_path.iterdir())

    (tmp_path / ".stochfem-notes").write_text("notes")
    command = [sys.executable, "-c", WRITER, tmp_path / "theirs.txt"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        assert files_after_a_write() == ["half", "notes", "whole"]
        writer.kill()
    assert files_after_a_write() == ["notes", "whole"]
