from html.parser import HTMLParser

import pytest


class Reader(HTMLParser):
    """What a browser would show: the text of each cell or item, and the tags used."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.texts, self.runs, self._style = set(), [""], [], False
        self.feed(markup)
        self.close()
        self.texts = [text.strip() for text in self.texts if text.strip()]

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self._style = tag == "style"
        if tag not in ("span", "sup"):
            self.texts.append("")

    def handle_data(self, data):
        if not self._style:
            self.texts[-1] += data
            self.runs.append(data)


@pytest.fixture(scope="session")
def read_html():
    return Reader


@pytest.fixture(scope="session")
def read_markdown():
    # GitHub's own parser, which comes with the tables extra.
    render = pytest.importorskip("multimark").markdown_to_html
    return lambda text: Reader(render(text, extensions=["table", "strikethrough"]))
