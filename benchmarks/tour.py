"""Draw the four plots of the tutorial as the one picture that the README shows."""

import re
from pathlib import Path

from matplotlib.figure import Figure

from pcgrad import plotting

DOCS = Path(__file__).parents[1] / "docs"


def main():
    names = {}
    tutorial = (DOCS / "tutorial.md").read_text("utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL)), names)
    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    plotting.plot_calibration(names["estimator"], ax=panels[0]).ax_.set_title("the pilot")
    plotting.plot_gradient(names["result"], ax=panels[1]).ax_.set_title("the gradient")
    plotting.plot_check(names["check"], ax=panels[2])
    plotting.plot_optimization(names["best"], ax=panels[3]).ax_.set_title("a run of PCSPSA")
    figure.savefig(DOCS / "images" / "tour.png", dpi=80)


if __name__ == "__main__":
    main()
