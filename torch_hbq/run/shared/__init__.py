"""Runs in which many integrands, the members, share one tree and one set of points.

The ordinary loop runs on a guide, which is a mixture of the members. Each member is then a column
of a right-hand side in each of the guide's leaves.
"""
