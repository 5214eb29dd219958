"""The manual's examples, as they are written."""

import re
import shlex
from pathlib import Path

import pytest

from lossml_jobs.catalogue import SECTIONS
from lossml_jobs.configuration import load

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


@pytest.mark.parametrize("section", [own for own in SECTIONS if own != "score"])
def test_a_jobs_page_opens_with_a_whole_configuration(section, tmp_path):
    page = PAGE.with_name(f"{section.replace('_', '-')}.md").read_text("utf-8")
    (tmp_path / "least.toml").write_text(re.findall(r"(?ms)^```toml\n(.*?)^```", page)[0])
    assert load(tmp_path / "least.toml").job(section)
