"""What the methods share: their base classes, spaces, Dirichlet data and policy iteration."""
