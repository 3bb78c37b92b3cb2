"""What every other part leans on: argument checks, the saved format, memory and copies."""
