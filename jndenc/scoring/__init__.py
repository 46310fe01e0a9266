"""The visibility score. Everything that scores, or predicts a score, goes through `SCORE`."""

from jndenc.scoring.visibility import FIRST_VERSION, SCORE, Energies, Visibility

__all__ = ["FIRST_VERSION", "SCORE", "Energies", "Visibility"]
