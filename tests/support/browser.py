"""A real Chromium, without a screen."""

import os
import subprocess
from pathlib import Path

from support.programs import need


def shown_in_a_browser(page):
    """The document, once the browser has loaded it."""
    quiet = ["--disable-background-networking", "--disable-component-update", "--no-first-run"]
    flags = ["--headless", "--disable-gpu", f"--user-data-dir={Path.cwd() / 'profile'}", *quiet]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    return subprocess.check_output(
        [need("chromium"), *flags, "--dump-dom", page.absolute().as_uri()],
        text=True,
        stderr=subprocess.DEVNULL,
        timeout=120,
    )
