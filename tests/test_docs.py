import math
import re
import shlex
import shutil
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import pytest

import ncv_torch
from ncv_torch import estimate, train
from ncv_torch.commands.flags import dashed
from ncv_torch.commands.settings.estimate import MeasureSettings
from ncv_torch.commands.settings.train import TrainSettings
from ncv_torch.models import torchscript
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.tools.benchmarks.launches import count_launches
from ncv_torch.tools.reproduce.page import write_pages

from helpers import ROOT, wording

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def text_of(page):
    return (ROOT / page).read_text("utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.S | re.M)


def shrunk(command):
    """Return the command with a small budget, few temperatures and a small lattice."""
    budget = "--steps 2" if "train.py" in command else "--samples 100"
    command = re.sub(r"--(minutes|samples) \S+", budget, command)
    command = re.sub(r":[4-9]x\d+", ":2x2", command).replace(":16x16", ":4x4")
    command = re.sub(r"(--temperature|--field)( [\d.]+ [\d.]+)( [\d.]+)*", r"\1\2", command)
    command = command.replace("--sites 18", "--sites 9")
    return command.replace("bulk", "bulk --chains-above 999")


def run(command):
    # Tracing model.pt2 is slow, and it has tests of its own.
    command = command.replace("/model.pt2", "")
    if not torchscript.available():
        command = command.replace("/model.torchscript.pt", "")
    program, *words = shlex.split(command.removeprefix("python "), comments=True)
    if program == "-c":
        exec(words[0], {})
    else:
        assert {"train.py": train, "estimate.py": estimate}[program].main(words) == 0, command


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """A folder with the examples, in which a crystal gets only small tori."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    monkeypatch.setattr("ncv_torch.methods.bulk.small_tori.MOST_BITS", 10)
    monkeypatch.setattr("ncv_torch.fitting.rough.STAND_IN_BITS", (8, 8, 6))


def assert_is_quoted(page, before, found, largest_error):
    """After these words the page quotes a number, such as -0.123(4), with which the run agrees."""
    number = re.escape(before).replace(r"\ ", r"\s") + r"\s([−\d.]*\d)(?:\((\d+)\))?"
    digits, bracket = re.search(number, text_of(page)).groups()
    quoted = float(digits.replace("−", "-"))
    last_digit = 0.1 ** len(digits.partition(".")[2])
    error = math.hypot(found.total_error or 0, int(bracket or 0) * last_digit)
    assert error < largest_error * abs(quoted)
    assert abs(found.mean - quoted) < 4 * error + last_digit / 2


class Example(NamedTuple):
    """The main example of a page, and where the page quotes its result."""

    command: str  # words that only its command has
    before: str  # the words before the quoted number
    name: str  # of the observable, or of the refined coupling
    largest_error: float  # as a share of the value
    temperature: float | None = None
    changes: tuple[str, str] = ("", "")  # what makes the command quick


EXAMPLES = {
    "README.md": Example("--samples 1e6", "about E =", "energy", 0.02, changes=("1e6", "2e4")),
    "docs/paper.md": Example("--fit paper", "about ⟨s⟩ =", "sign", 0.04, changes=("1e5", "2e4")),
    "docs/method.md": Example("loopwise", "about E =", "energy", 0.01, changes=("1e4", "1e3")),
    "docs/tutorial.md": Example(
        "made_up.dat", "about J1 =", "J1", 0.04, changes=("--minutes 1", "--method series")
    ),
    "docs/magnets.md": Example("magnet.toml", "has χ =", "molar_susceptibility", 1e-3),
    "docs/refining.md": Example("trimer", "gives J =", "J", 0.01),
    "docs/anisotropy.md": Example("rucl3", "it is χ =", "molar_susceptibility", 1e-3, 30),
    "docs/lanczos.md": Example(
        "--sites 18", "about χ =", "susceptibility", 0.03, 0.3, ("lanczos", "lanczos --vectors 8")
    ),
    "docs/crystals.md": Example("--rounds 8", "has M =", "magnetization", 0.01),
    "docs/series.md": Example("pyrochlore", "gives χ =", "susceptibility", 0.02, 0.7),
    "docs/long-runs.md": Example("--merge", "about E =", "energy", 0.005),
    "docs/formats.md": Example("--beta 2", "about E =", "energy", 0.01),
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_commands_of_a_page_run_and_give_the_number_that_it_quotes(page, checkout, capsys):
    main = EXAMPLES[page]
    for text in blocks(page, "toml"):
        if named := re.match(r"# Save this as (\S+)\.", text):
            Path(named[1]).write_text(text, "utf-8")
    lines = [x for block in blocks(page, "sh") for x in block.splitlines()]
    # The published curves are not ours to ship.
    commands = [x for x in lines if x.startswith("python ") and "QMagen" not in x]
    [example] = [x for x in commands if main.command in x]
    for command in commands:
        if command != example:
            run(command if "--seed" in command else shrunk(command))
            continue
        command = command.replace(*main.changes)
        if "--merge" not in command:
            command += " --seed 1"
        if "--json" not in command:
            command += " --json main.json"
        capsys.readouterr()
        run(command)
        printed = wording(capsys.readouterr().out)
        for shown in blocks(page, "console"):
            assert [x for x in wording(shown) if x not in printed] == []
        report = ncv_torch.load_report(re.search(r"--json (\S+)", command)[1])
        result = min(report.results, key=lambda x: abs(1 / x.beta - (main.temperature or 0)))
        found = report.refined[main.name] if report.refined else result[main.name]
        assert_is_quoted(page, main.before, found, main.largest_error)
    for written in re.findall(r"runs/[\w.-]+", " ".join(commands)):
        assert Path(written).exists()


def test_the_python_example_gives_the_number_that_its_page_quotes(checkout):
    [program] = blocks("docs/commands.md", "python")
    exec(program, names := {})
    [found] = [x["molar_susceptibility"] for x in names["report"].results if x.beta > 0.01]
    assert_is_quoted("docs/commands.md", "and prints", found, 1e-3)
    assert Path("runs/notebook.json").exists()


def test_the_sweep_launches_as_many_operators_as_the_manual_says():
    sampler = Sampler(ncv_torch.make_lattice("triangular:3x3"), 3, 64, 1, "meta")
    [quoted] = re.findall(r"launches\s([\d,]+)\soperators", text_of("docs/performance.md"))
    assert count_launches(sampler.sweep) == pytest.approx(int(quoted.replace(",", "")), rel=0.05)


def test_the_examples_of_the_help_run(checkout):
    for program, kind in (("train.py", TrainSettings), ("estimate.py", MeasureSettings)):
        for flags in kind.EXAMPLES.values():
            run(shrunk(f"{program} {flags}".replace("\\\n", "")))


def test_the_reference_has_every_flag_and_name_and_no_other():
    text = (ROOT / "docs/commands.md").read_text("utf-8")
    flags = {
        dashed(item.name) for kind in (TrainSettings, MeasureSettings) for item in fields(kind)
    }
    assert set(re.findall(r"`(--[a-z\d-]+)", text)) == flags - {"--run"}
    assert all(
        re.search(rf"[`.]{name}\b", text) and getattr(ncv_torch, name) for name in ncv_torch.__all__
    )


def test_the_manual_explains_every_warning():
    sources = (x.read_text("utf-8") for x in ROOT.glob("[!.tr]*/**/*.py"))
    codes = {code for text in sources for code in re.findall(r'Alert\(\s*"(\w+)"', text)}
    manual = "".join(x.read_text("utf-8") for x in PAGES)
    assert len(codes) > 20
    assert not {x for x in codes if f"`{x}`" not in manual}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = target or page.name
        assert (page.parent / target).exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]


def test_the_pages_of_results_are_what_their_data_give(tmp_path):
    shutil.copytree(ROOT / "docs/data", tmp_path / "data")
    for page in write_pages(tmp_path):
        assert page.read_text("utf-8") == text_of(f"docs/{page.name}")
        assert "not run" not in page.read_text("utf-8")


def test_a_piece_that_did_not_run_is_shown_as_not_run(tmp_path):
    text = "".join(page.read_text("utf-8") for page in write_pages(tmp_path))
    sections = [x for x in text.split("\n## ") if x.partition("\n")[0].endswith("`)")]
    assert all("not run" in section for section in sections)
    assert len(sections) >= 20
