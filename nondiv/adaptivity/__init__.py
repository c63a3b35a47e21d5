"""The adaptive loop, a file for each of its steps, and what it gives back. Start at `loop.py`."""
