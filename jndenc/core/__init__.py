"""Planes, transforms, motion and errors. Imports nothing else from jndenc."""
