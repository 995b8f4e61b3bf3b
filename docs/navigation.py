"""A MkDocs hook that builds the site's navigation from index.md, the one table of contents."""

import re
from pathlib import Path
from typing import Any


def on_config(config: Any) -> None:
    """Make each heading a section, and each link in its list a page."""
    _, *parts = re.split(r"^## (.+)$", Path(config["docs_dir"], "index.md").read_text("utf-8"), flags=re.M)
    config["nav"] = [{"Contents": "index.md"}]
    for heading, text in zip(parts[::2], parts[1::2], strict=True):
        pages = re.findall(r"^- \[(.+?)\]\((.+?)\)", text, flags=re.M)
        config["nav"].append({heading: [{title: page} for title, page in pages]})
