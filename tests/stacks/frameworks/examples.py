"""The adapters are the manual's own examples: each block marked `python stack=NAME`."""

import re

from tests.support.peers import ROOT

PAGE = ROOT / "docs/libraries/frameworks.md"


def _examples(text):
    for block in re.finditer(r"```python stack=(\S+)\n(.*?)```", text, re.DOTALL):
        # Padded, so that a traceback shows the right line of the page.
        yield block[1], "\n" * text.count("\n", 0, block.start(2)) + block[2]


EXAMPLES = dict(_examples(PAGE.read_text()))
