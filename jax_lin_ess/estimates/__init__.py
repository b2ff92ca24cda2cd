"""What users ask of a distribution: draws, averages, the mass and the density."""
