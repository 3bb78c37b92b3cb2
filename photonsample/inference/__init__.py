"""The one call: checking it, cutting the data up, and joining the answers into a result."""
