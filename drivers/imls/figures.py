"""A surface's errors, and figures 1 and 2 of Guo et al. (2004)."""

from collections.abc import Iterator

from farm.report.plots import Figure, logarithmic, panels
from farm.runs.stored import Stored

_LABELS = {
    "energy": "rms energy (kcal/mol)",
    "gradient": "rms gradient (kcal/mol/angstrom)",
    "neighbours": "points within it",
}


def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
    figure, (growth, errors) = panels(2)
    growth.plot(run.data["growth"]["points"], run.data["growth"]["error"], ".-")
    growth.set(xlabel="points", ylabel="rms error on the next batch (kcal/mol)")
    for axis in (growth.xaxis, growth.yaxis) if len(run.data["growth"]["points"]) else ():
        logarithmic(axis)
    if "test" in run.data:
        errors.plot(run.data["test"]["energy"], run.data["test"]["error"], ".", markersize=3)
    errors.set(xlabel="a test point's energy (kcal/mol)", ylabel="its error (kcal/mol)")
    yield "The error as the surface grew, and at the end.", figure
    if not (scans := run.data.get("scans")):
        return
    figure, axes = panels(4, columns=2)
    cases = [(name, kind) for name in ("epsilon", "power") for kind in ("energy", "gradient")]
    for panel, (name, kind) in zip(axes, cases, strict=True):
        panel.plot(scans[name]["x"], scans[name][kind], ".-")
        panel.set(xlabel=name, ylabel=_LABELS[kind])
        if name == "epsilon":
            logarithmic(panel.xaxis)
    yield "The errors with other parameters of the weight.", figure
    figure, axes = panels(3)
    for panel, (kind, label) in zip(axes, _LABELS.items(), strict=True):
        panel.plot(scans["cutoff"]["x"], scans["cutoff"][kind], ".-")
        panel.set(xlabel="cut-off", ylabel=label)
    yield "The errors with a fixed cut-off, leaving out any holes.", figure
