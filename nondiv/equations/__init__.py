"""What users state, and the checked equation with its Cordes constants."""
