"""The [evaluate] table."""

from pydantic import StrictBool

from farm.inputs.settings import Settings


class EvaluateSettings(Settings):
    """Every frame of `system.geometry`. The frames may hold different molecules."""

    gradients: StrictBool = False
    """Compute gradients too."""
