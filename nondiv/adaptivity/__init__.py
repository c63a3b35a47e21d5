"""One solve, the adaptive loop and policy iteration, and what they give back."""
