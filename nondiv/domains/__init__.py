"""The domains that users construct, and the finding of their boundaries."""
