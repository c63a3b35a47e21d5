"""From lists of vertices to a first mesh."""
