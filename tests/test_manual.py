"""The manual's worked page, run as it is written."""

import re
import shlex
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs/from-extracts.md"


def test_from_extracts_to_risk_groups(lossml, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = ""
    for kind, block in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8")):
        if kind == "python":
            exec(block, {})
        elif kind == "sh":
            status, printed = lossml(*shlex.split(block)[1:])
            assert status == 0, printed
        else:  # what the command before it wrote, in part
            for line in block.splitlines():
                assert " ".join(line.split()) in " ".join(printed.split()), printed
    assert "Warning" not in printed
