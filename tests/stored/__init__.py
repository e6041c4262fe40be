"""What releases stored and offered, and the tests that today's code still honours it."""
