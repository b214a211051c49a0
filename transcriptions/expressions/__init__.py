"""Read CasADi expressions, and evaluate them at many points."""
