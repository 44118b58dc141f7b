"""Each page's examples run from top to bottom, with studies and training cut short."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from evaluation import load_results
from evaluation.benchmark.diagnosis import ADVICE
from evaluation.cli.arguments import parse
from evaluation.commissioning.rigs.rig_file import read_rig
from tests.support.helpers import ROOT, need

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SHORTER = {
    "compare": "--seeds 1 --workers 1",
    "sweep": "--seeds 1 --workers 1",
    "train": "--steps 2",  # each of the first 40 steps would be validated, for a second or so
}


def blocks(page):
    return re.findall(r"^```(python|sh|toml|c)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_examples_run(page, cli, monkeypatch, tmp_path, no_figures):
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    namespace = {}
    for language, code in blocks(page):
        if named := re.match(r"(?:#|//) (\w+\.(py|toml|c))\n", code):
            Path(named[1]).write_text(code)
        elif language == "python":
            exec(code, namespace)
        for line in re.findall(r"^ddpc-gym ([^#\n]*)", code, re.M):
            command = parse(shlex.split(line)).command
            if command != "reproduce":  # minutes long; other tests run small ones
                status, _, error = cli(f"{line} {SHORTER.get(command, '')}")
                assert status == 0, error
        for line, tool in re.findall(r"^((cc|arm-none-eabi-gcc|qemu-system-arm) .*)", code, re.M):
            need(tool)
            subprocess.run(line, shell=True, check=True, stdin=subprocess.DEVNULL, timeout=120)
    if page.name == "rig-files.md":  # they are read, and no link is opened
        monkeypatch.setenv("PLC_PASSWORD", "secret")
        assert len([read_rig(path) for path in Path().glob("*.toml")]) == 4
    for path in Path().rglob("results.json"):
        causes = {cause for entry in load_results(path).entries for cause in entry.causes}
        assert causes <= {"", *ADVICE}  # a loop may diverge, but no agent raises


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
