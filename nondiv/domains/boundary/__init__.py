"""From a mesh to its flat faces, arcs and corners."""
