"""Seeded problems in time, to see whether `evolve` ever meets a tolerance falsely."""
