"""report.html, and the wording of results that it shares with the terminal."""
