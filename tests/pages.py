"""Runs the Python blocks of a page of the manual, in order and in one namespace."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def blocks(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_page(page):
    namespace = {"__name__": "manual"}
    for block in blocks(page):
        exec(compile(block, page, "exec"), namespace)
    return namespace
