"""What the methods share: their interface to the loops, the forms, and spaces."""
