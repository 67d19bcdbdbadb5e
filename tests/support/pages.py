"""Reading a written page, and names that a page must show as text."""

from html.parser import HTMLParser

HOSTILE = ["<script>alert(1)</script>", "=cmd|$\\frac{a$ ;=1", "风向 {{7*7}}"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data
