"""The paper's estimator η with its error bound, and the records that every estimate fills in.

`Galerkin` and `Weighted` have estimators of their own, beside their forms in `methods/`.
"""
