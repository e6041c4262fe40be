"""The result cache: a folder of append-only logs, each with one writer, and no locks."""
