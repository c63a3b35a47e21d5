"""Timings and memory, against peers and across sizes. Run them with `make bench`."""
