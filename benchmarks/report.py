"""The size of a run's report, and the time to write and to open it: python -m benchmarks.report DIR [DIR ...]"""

import shutil
import sys
import time
from pathlib import Path
from statistics import median

from playwright.sync_api import sync_playwright

from kalmesh.coordinator.view.report import write_report

OPENINGS = 5


def seconds_to_open(report: Path) -> float:
    """In a new browser, from asking for the file until the last figure is drawn."""
    with sync_playwright() as driver, driver.chromium.launch(executable_path=shutil.which("chromium")) as browser:
        page = browser.new_page(viewport={"width": 1366, "height": 800})
        began = time.perf_counter()
        page.goto(report.resolve().as_uri())
        page.wait_for_selector("body[data-ready]", timeout=120_000)
        return time.perf_counter() - began


def main(folders: list[str]) -> None:
    for folder in folders:
        began = time.perf_counter()
        report = write_report(Path(folder))
        written_s = time.perf_counter() - began
        opened_s = [seconds_to_open(report) for _ in range(OPENINGS)]
        print(
            f"{folder}: {report.stat().st_size / 1e6:.1f} MB, written in {written_s:.1f} s, "
            f"opened in {median(opened_s):.1f} s (at worst {max(opened_s):.1f} s)"
        )


if __name__ == "__main__":
    main(sys.argv[1:])
