"""Triangulations of the sphere, point location and finite-element matrices."""
