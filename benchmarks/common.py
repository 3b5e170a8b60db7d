"""What the benchmarks share: the data's place, the unit of cost, and table printing."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from vil_localizer.formats import Recording

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("VIL_DATA", ROOT.parent / "shared" / "data"))
OUT = ROOT / "out" / "bench"


def tracking_floor_ms(recording: Recording) -> float:
    """CPU a frame for decoding, KLT, and 200 fresh corners on every tenth frame."""
    previous, corners, count = None, None, 0
    start = time.process_time()
    for count, frame in enumerate(recording.frames(), 1):
        image = frame.load_image()
        if previous is not None and corners is not None and len(corners):
            corners, found, _ = cv2.calcOpticalFlowPyrLK(
                previous, image, corners, None, winSize=(15, 15), maxLevel=3
            )
            corners = corners[found.ravel() == 1]
        if count % 10 == 1:
            corners = cv2.goodFeaturesToTrack(image, 200, 0.01, 15)
        previous = image
    return 1e3 * (time.process_time() - start) / count


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else float("nan")


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
