"""`enclose`: a guaranteed interval for u at one point, from a dual problem."""
