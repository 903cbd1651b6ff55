"""Draws the manual's images from the demo: `make figures`. It needs chromium."""

import os
import tempfile
from pathlib import Path

from matplotlib.ticker import PercentFormatter

from egrsd_ds import audit, evaluate, train
from egrsd_ds.config.diagnose_settings import resolve_diagnosis
from egrsd_ds.diagnostics.run import diagnose
from egrsd_ds.evaluation.run import EvalResult
from egrsd_ds.reports.style import BLUE, DPI, GREY, new_figure
from egrsd_ds.tracking.files import JsonLines
from tests.support.browser import chromium, open_page

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


def learning_curve(run: Path, held_out: EvalResult) -> None:
    figure, axes = new_figure(size=(7, 3.4))
    rows = JsonLines(run / "metrics.jsonl").read()
    batches = [row["step"] for row in rows], [100 * row["accuracy"] for row in rows]
    axes.plot(*batches, color=GREY, linewidth=0.9, label="each training batch of 32 problems")
    steps = [result.subject.step or 0 for result in held_out.results]
    scores = [result.scores.avg for result in held_out.results]
    axes.fill_between(steps, [s.low for s in scores], [s.high for s in scores], alpha=0.2)
    label = "600 held-out problems, with 95% interval"
    axes.plot(steps, [s.value for s in scores], color=BLUE, marker="o", label=label)
    axes.set(xlabel="Step", ylabel="Accuracy", title="EGRSD on the demo model")
    axes.yaxis.set_major_formatter(PercentFormatter(decimals=0))
    axes.legend(loc="lower right", frameon=False, fontsize=9)
    figure.savefig(IMAGES / "learning-curve.png", dpi=DPI)


def screenshot(report: Path) -> None:
    with chromium() as browser:
        page, trouble = open_page(browser, report)
        shown = page.locator("#completion option").all_inner_texts()
        lengths = [int(label.split()[-2]) for label in shown]
        page.select_option("#completion", index=lengths.index(max(lengths)))
        page.locator("#text").focus()
        for key in ("Home", *["ArrowRight"] * 7):
            page.keyboard.press(key)
        page.locator("#viewer").screenshot(path=IMAGES / "trace-viewer.png")
    if trouble:
        raise SystemExit(f"The page did not load cleanly: {trouble}")


def audit_page(report: Path) -> None:
    with chromium() as browser:
        page, _ = open_page(browser, report)
        end = page.locator("#reference-0").bounding_box()
        area = {"x": 0, "y": 0, "width": 1180, "height": end["y"] + end["height"] + 8}
        page.screenshot(path=IMAGES / "audit.png", clip=area, full_page=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        audit_page(audit().report.resolve())
        run = train(save_steps=10, output_dir="demo").output_dir
        learning_curve(run, evaluate(run=run, base=True))
        screenshot(diagnose(resolve_diagnosis(quick=True, gamma=0.8)).report.resolve())


if __name__ == "__main__":
    main()
