"""Functions on a mesh as VTK data and as pictures. Nothing here knows the equation."""
