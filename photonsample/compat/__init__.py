"""All that only the programs, files and weights of earlier releases need."""
