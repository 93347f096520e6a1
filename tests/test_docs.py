import re
import shlex
import shutil
from dataclasses import fields

import pytest

import ncv_torch
from ncv_torch import estimate, train
from ncv_torch.commands.flags import dashed
from ncv_torch.commands.settings.estimate import MeasureSettings
from ncv_torch.commands.settings.train import TrainSettings
from ncv_torch.models import torchscript
from ncv_torch.tools.reproduce.page import write_page

from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/series.md"])
def test_the_examples_run_with_smaller_budgets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    # A crystal's large tori take minutes to warm up.
    monkeypatch.setattr("ncv_torch.methods.bulk.small_tori.MOST_BITS", 10)
    monkeypatch.setattr("ncv_torch.commands.refine.STAND_IN_BITS", (10, 7))
    commands = [
        x for block in blocks(page, "sh") for x in block.splitlines() if x.startswith("python ")
    ]
    assert len(commands) >= 2
    for command in commands:
        budget = "--steps 2" if "train.py" in command else "--samples 100"
        command = re.sub(r"--(minutes|samples) \S+", budget, command)
        command = re.sub(r"(:|--size )[4-9]x\d+", r"\g<1>2x2", command)
        command = re.sub(r"(--temperature|--field)( [\d.]+ [\d.]+)( [\d.]+)*", r"\1\2", command)
        command = command.replace("--sites 12", "--sites 6")
        command = command.replace("--sites 18", "--sites 9").replace(":16x16", ":4x4")
        command = command.replace("bulk", "bulk --chains-above 999")
        command = command.replace("/model.pt2", "")  # tracing it is slow, and has tests of its own
        command = command.replace(
            "/model.torchscript.pt", "/model.torchscript.pt" * torchscript.available()
        )
        _, program, *words = shlex.split(command, comments=True)
        assert {"train.py": train, "estimate.py": estimate}[program].main(words) == 0, command
    for program in blocks(page, "python"):
        if "torch.jit" in program and not torchscript.available():
            continue
        exec(
            re.sub(r"minutes=[\d.]+", "steps=2", re.sub(r"samples=\w+", "samples=100", program)), {}
        )
    for written in re.findall(r"runs/[\w.]+", " ".join(commands + blocks(page, "python"))):
        assert (tmp_path / written).exists()


def test_the_reference_has_every_flag_and_name_and_no_other():
    text = (ROOT / "docs/commands.md").read_text("utf-8")
    flags = {
        dashed(item.name) for kind in (TrainSettings, MeasureSettings) for item in fields(kind)
    }
    assert set(re.findall(r"`(--[a-z\d-]+)", text)) == flags - {"--run"}
    assert all(
        re.search(rf"[`.]{name}\b", text) and getattr(ncv_torch, name) for name in ncv_torch.__all__
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]


def test_the_results_page_is_what_its_data_give(tmp_path):
    shutil.copytree(ROOT / "docs/data", tmp_path / "data")
    assert write_page(tmp_path).read_bytes() == (ROOT / "docs/results.md").read_bytes()


def test_a_piece_that_did_not_run_is_shown_as_not_run(tmp_path):
    _, *sections = write_page(tmp_path).read_text("utf-8").split("\n## ")
    assert all("not run" in section for section in sections) and len(sections) >= 21
