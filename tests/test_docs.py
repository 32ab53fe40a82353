"""Runs the examples in the README and the manual, each page in a folder of its own.

A yaml block whose first line is `# name.yaml` is saved under that name, as is a csv block marked `csv name.csv`.
Each `fvi` line of a `console` block, and each python block, is run.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, command

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    shutil.copytree(ROOT / "configs", "configs")
    for language, name, body in re.findall(r"^```(\w+) ?(.*?)\n(.*?)^```", text, re.S | re.M):
        if file := name or (language == "yaml" and (first := re.match(r"# (\S+\.yaml)\n", body)) and first[1]):
            Path(file).write_text(body, encoding="utf-8")
        elif language == "python":
            exec(body, {})
        elif language == "console":
            for line in re.findall(r"^\$ fvi (.*)", body, re.M):
                result = command(*shlex.split(line.partition(" > ")[0], comments=True))
                assert result.exit_code == 0, (line, result.stderr)
    assert [link for link in re.findall(r"\]\(([^)#:]+)[^)]*\)", text) if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert PAGES[1:] and all(f"docs/{page.name}" in readme for page in PAGES[1:])
