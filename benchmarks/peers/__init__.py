"""The controllers that nzpc is compared with, one to a file. They need the extra `bench`.

Each has the `step` of `nzpc.Controller`, so that one loop runs and times them all.
"""
