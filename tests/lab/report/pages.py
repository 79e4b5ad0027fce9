"""Reading a report as a browser would."""

import re
from html.parser import HTMLParser
from urllib.parse import unquote
from xml.etree import ElementTree

HOSTILE = "<img src=x onerror=alert(1)>$\\frac$&\"'"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self._pieces = set(), [], []
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source[self.source.index("<body>") :])
        self.text = " ".join(self._pieces)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self._pieces.append(data)

    def headings(self, level=3):
        return re.findall(rf"<h{level}>(.*?)</h{level}>", self.source.replace("&#x27;", "'"))

    def plot_labels(self):
        """The texts of each plot. Parsing also shows that it is well-formed."""
        plots = [
            ElementTree.fromstring(unquote(address.removeprefix("data:image/svg+xml,"))) for address in self.addresses
        ]
        return [[text.text for text in plot.findall(".//{*}text")] for plot in plots]
