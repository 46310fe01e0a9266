"""The JND of a machine: `python machine_jnd.py IN OUT`.

Each shot gets the highest CRF at which OpenCV still reads the codes that it read in the source.
"""

import sys

import cv2

import jndenc


def qr_codes(rgb):
    text, _, _ = cv2.QRCodeDetector().detectAndDecode(rgb)
    return [text] if text else []


def markers(rgb):
    """The square tags by which robots and cameras find their way."""
    dictionary = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50)
    _, numbers, _ = cv2.aruco.ArucoDetector(dictionary).detectMarkers(rgb)
    return [] if numbers is None else numbers.ravel().tolist()


# The score is the share of the detectors that are satisfied, and its mean over a shot counts.
goal = jndenc.Target(score=jndenc.satisfied_machines([qr_codes, markers]), at_least=0.95)

if __name__ == "__main__":
    result = jndenc.encode(sys.argv[1], sys.argv[2], jndenc.Encoder(target=goal))
    for shot in result.shots:
        print(f"from frame {shot.start}: CRF {shot.crf:g}, {shot.score:.0%} satisfied")
