"""All statistics: numbers in, estimates out. It knows nothing of fields or flows."""
