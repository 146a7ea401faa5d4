import re

import pytest

from tests.newcomer import ROOT, as_a_newcomer

SAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name(page):
    return page.relative_to(ROOT).as_posix()


def case(page):
    """The other pages repeat what their subjects' own tests show, so they can wait."""
    marks = [pytest.mark.thorough] * (page.stem not in ("README", "index"))
    return pytest.param(page, id=name(page), marks=marks)


@pytest.mark.parametrize("page", [case(p) for p in PAGES if SAMPLE.search(p.read_text("utf-8"))])
def test_the_samples_of_a_page_run_in_order(page, tmp_path):
    """The samples hold their own assertions."""
    text, variables = page.read_text("utf-8"), {"__name__": "__main__"}
    with as_a_newcomer(tmp_path):
        for sample in SAMPLE.finditer(text):
            padding = "\n" * text.count("\n", 0, sample.start(1))  # for true line numbers
            exec(compile(padding + sample[1], str(page), "exec"), variables)


def test_the_examples_and_notebooks_that_pages_name_exist():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    named = set(re.findall(r"\b(?:examples|notebooks)/\w+\.(?:py|ipynb)", text))
    assert named and not {path for path in named if not (ROOT / path).exists()}
