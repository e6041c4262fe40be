"""Prints docs/warnings.md from the declarations of the warnings."""

from farm.basics.warning_entries import SECTIONS

_HEAD = """# Warnings

Every warning ends with the name of its entry here. `pesfarm explain NAME` prints the entry, and a
run's report shows it under the warning. Each entry says whether the result is trustworthy.
The worst answer among a run's warnings decides what its report says of convergence.
"""


def page():
    parts = [_HEAD]
    for title, entries in SECTIONS.items():
        parts.append(f"## {title}\n")
        for topic, (meaning, trust, remedy) in entries.items():
            parts.append(
                f"### {topic}\n\n{meaning}\n\n**Trustworthy?** {trust}\n\n**Remedy:** {remedy}\n"
            )
    return "\n".join(parts)


if __name__ == "__main__":
    print(page(), end="")
