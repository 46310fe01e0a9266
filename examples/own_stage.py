"""Stages of your own: `python own_stage.py IN OUT`, or `--stages own_stage.py:centre`."""

import sys

import cv2
import numpy as np

import jndenc


def towards_the_centre(frame):
    """Up to 4 QP coarser at the sides than in the middle."""
    rows, columns = frame.macroblocks
    across = np.abs(np.linspace(-1, 1, columns))
    return np.tile(4 * across - 1, (rows, 1))


def blur_within_jnd(frame):
    """Blur, but move no pixel further than its JND."""
    change = cv2.GaussianBlur(frame.luma, (5, 5), 0) - frame.luma
    return frame.luma + np.clip(change, -frame.jnd, frame.jnd)


centre = jndenc.Stage("centre", offsets=towards_the_centre)
soften = jndenc.Stage("soften", filter=blur_within_jnd)

if __name__ == "__main__":
    processing = jndenc.Processing(stages=["reference", soften, "qp-tree", centre])
    result = jndenc.encode(sys.argv[1], sys.argv[2], processing=processing)
    print(f"{result.bytes} bytes with {', '.join(result.stages)}")
